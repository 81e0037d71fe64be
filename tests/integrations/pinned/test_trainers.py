"""Every kind of head under Lightning and Hugging Face ends on the weights of plain training."""

import re

import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from cmpmu.torch import CMPMuHead, nll_loss
from tests.support import LIGHTNING_NOISE, import_pinned, run_python
from tests.torch.kinds import KINDS, LR, ROWS, STEPS, plainly_trained, problem, weights

lightning, transformers = import_pinned("lightning"), import_pinned("transformers")
pytestmark = pytest.mark.filterwarnings(*LIGHTNING_NOISE)
every_kind = pytest.mark.parametrize("kind", KINDS)


class Lit(lightning.LightningModule):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def training_step(self, batch):
        predicted = self.net(batch[0])
        return {"loss": nll_loss(predicted, batch[1]), "predicted": predicted}

    def predict_step(self, batch):
        return self.net(batch[0])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), LR)


@every_kind
def test_lightning(kind):
    net, x, y = problem(kind)
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=STEPS,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(Lit(net), DataLoader(TensorDataset(x, y), ROWS))
    assert_close(weights(net), plainly_trained(kind))
    predicted = torch.cat(trainer.predict(Lit(net), DataLoader(TensorDataset(x), 5)))
    assert_close(predicted.log_prob(y), net(x).log_prob(y))


@every_kind
def test_fabric_casts_an_output_that_has_a_graph(kind):
    net, x, y = problem(kind, torch.float32)
    fabric = lightning.Fabric(accelerator="cpu", precision="bf16-mixed")
    loss = nll_loss(fabric.setup(net)(x), y)
    fabric.backward(loss)
    assert_close(loss, nll_loss(net(x), y), rtol=0.02, atol=0)
    assert net[-1].mu_layer.weight.grad.any()


class ForTrainer(torch.nn.Module):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, x, labels):
        head = self.net[-1]
        parameters = head.log_parameters(self.net[:-1](x))
        return {"loss": nll_loss(head.distribution(*parameters), labels), "logits": parameters}


@every_kind
def test_hugging_faces_trainer(kind):
    net, x, y = problem(kind)
    arguments = transformers.TrainingArguments(
        "run",
        use_cpu=True,
        optim="sgd",
        learning_rate=LR,
        lr_scheduler_type="constant",
        max_grad_norm=0,
        max_steps=STEPS,
        per_device_train_batch_size=ROWS,
        per_device_eval_batch_size=5,
        save_strategy="no",
        report_to="none",
        disable_tqdm=True,
    )
    rows = [{"x": features, "labels": count} for features, count in zip(x, y, strict=True)]
    trainer = transformers.Trainer(ForTrainer(net), arguments, train_dataset=rows)
    trainer.train()
    assert_close(weights(net), plainly_trained(kind))
    predicted = net[-1].distribution(*trainer.predict(rows).predictions)
    assert_close(predicted.log_prob(y), net(x).log_prob(y))


@every_kind
def test_from_pretrained_gives_a_valid_head_and_keeps_a_saved_one(kind):
    class Counter(transformers.BertPreTrainedModel):
        def __init__(self, config):
            super().__init__(config)
            self.bert = transformers.BertModel(config)
            self.head = CMPMuHead(config.hidden_size, **KINDS[kind])
            self.post_init()

    sizes = {"hidden_size": 4, "num_attention_heads": 1, "intermediate_size": 4}
    config = transformers.BertConfig(vocab_size=9, num_hidden_layers=1, **sizes)
    transformers.BertModel(config).save_pretrained("encoder")
    torch.use_deterministic_algorithms(True)  # unwritten memory then holds NaN
    try:
        model = Counter.from_pretrained("encoder")
    finally:
        torch.use_deterministic_algorithms(False)
    assert all(type(p) is torch.nn.Parameter for p in model.head.parameters())
    assert (model.head(torch.zeros(4)).log_prob(1) > -2).all()

    model.head.initialize(problem(kind)[2])
    model.save_pretrained("counter")
    assert_close(weights(Counter.from_pretrained("counter").head), weights(model.head))


def test_the_example_on_text_runs():
    printed = run_python("-m", "examples.text_encoder", "--steps", "10")
    poisson, _, ours = map(float, re.findall(r": loss (\S+),", printed))
    assert ours < 6 < poisson  # so early, Poisson's poor mean costs it far more
