"""A pretrained text encoder predicts counts under Hugging Face's Trainer, with three heads.

It reads generated sentences, such as "a small cafe on a rainy Monday noon", and predicts how many
customers come. It needs transformers and accelerate, and downloads a model of 90 MB. Run it as
`python -m examples.text_encoder`, from the root of the repository.
"""

import argparse
import random
import tempfile

import torch
import transformers
from torch import Tensor, nn
from transformers import AutoModel, AutoTokenizer, Trainer, TrainingArguments

from cmpmu.torch import CMPMu, CMPMuHead, nll_loss

from .counting_objects import PeerHead

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
LAYERS = 2  # of its six, so that it trains in a minute on a CPU
SENTENCE = "a {} {} on a {} {} {}"
EFFECTS = [  # of each word, on the log of the mean
    {"tiny": -1.0, "small": -0.5, "plain": 0.0, "large": 0.5, "huge": 1.0},
    {"kiosk": -0.6, "bookshop": -0.4, "bakery": 0.0, "cafe": 0.2, "market": 0.8},
    {"stormy": -0.7, "snowy": -0.4, "rainy": -0.2, "cloudy": 0.1, "mild": 0.4, "sunny": 0.6},
    {"Monday": -0.4, "Tuesday": -0.3, "Thursday": 0.0, "Friday": 0.3, "Saturday": 0.6},
    {"evening": -0.5, "afternoon": 0.0, "morning": 0.1, "noon": 0.4},
]


def sentences(rows: int) -> tuple[list[str], Tensor]:
    """Return sentences, and counts that are narrower than Poisson given the words."""
    texts, log_means = [], []
    for _ in range(rows):
        words = [random.choice(list(effects)) for effects in EFFECTS]
        texts.append(SENTENCE.format(*words))
        log_means.append(3 + sum(map(dict.get, EFFECTS, words)))
    return texts, CMPMu(torch.tensor(log_means).exp(), 3.0).sample()


class Counter(nn.Module):
    """The Trainer wants a dict with the loss."""

    def __init__(self, encoder: nn.Module, head: nn.Module) -> None:
        super().__init__()
        self.encoder = encoder
        self.head = head

    def forward(self, input_ids: Tensor, attention_mask: Tensor, labels: Tensor) -> dict:
        features = self.encoder(input_ids, attention_mask).last_hidden_state[:, 0]
        predicted = self.head(features)
        return {"loss": nll_loss(predicted, labels), "mean": predicted.mean}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    transformers.logging.set_verbosity_error()
    transformers.set_seed(options.seed)
    texts, counts = sentences(2500)
    tokenizer = AutoTokenizer.from_pretrained(ENCODER)
    rows = [
        tokenizer(text, return_token_type_ids=False) | {"labels": count}
        for text, count in zip(texts, counts.tolist(), strict=True)
    ]
    y = counts[:2000]

    width = transformers.AutoConfig.from_pretrained(ENCODER).hidden_size
    heads = {
        "Poisson": PeerHead(width, y, is_poisson=True),
        "negative binomial": PeerHead(width, y, is_poisson=False),
        "CMP-mu": CMPMuHead(width, robust=True, components=3).initialize(y),
    }
    for name, head in heads.items():
        encoder = AutoModel.from_pretrained(ENCODER, num_hidden_layers=LAYERS)
        with tempfile.TemporaryDirectory() as folder:
            arguments = TrainingArguments(
                folder,
                max_steps=options.steps,
                learning_rate=2e-4,
                per_device_train_batch_size=32,
                seed=options.seed,
                save_strategy="no",
                report_to="none",
                dataloader_pin_memory=torch.cuda.is_available(),
            )
            model = Counter(encoder, head)
            trainer = Trainer(
                model, arguments, train_dataset=rows[:2000], processing_class=tokenizer
            )
            trainer.train()
            result = trainer.predict(rows[2000:])
        error = abs(result.predictions - result.label_ids).mean()
        print(f"{name}: loss {result.metrics['test_loss']:.2f}, error of the mean {error:.2f}")


if __name__ == "__main__":
    main()
