"""A driver for Triton that needs no GPU, so that its real compiler and launcher can be tried."""

import re
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from cmpmu.torch._kernel import launch
from tests.torch.ptx import Machine


@contextmanager
def kernel_route():
    """Send CPU tensors the kernel's way, as on a device's first use."""
    changes = {"_DEVICE_TYPES": ("cpu",), "_checked": {}, "_failed": set()}
    with (
        mock.patch.multiple(launch, **changes),
        mock.patch("cmpmu.torch._ops._force_tensor_path", True),
    ):
        yield


class Driver:
    """It runs sm_80's PTX in the emulator; or if `is_idle`, it only counts the launches."""

    def __init__(self):
        self.launches, self.is_idle, self.rng, self._kernels = 0, False, None, {}
        self.utils = SimpleNamespace(
            load_binary=lambda *_: (object(), object(), 0, 0, 1024),
            get_device_properties=lambda device: {"max_shared_mem": 0},
        )

    def get_current_device(self):
        return 0

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        from triton.backends.compiler import GPUTarget

        return GPUTarget("cuda", 80, 32)

    def launcher_cls(self, source, metadata):
        def run(blocks, *given):
            self.launches += 1
            if not self.is_idle:
                (compiled,) = source.fn.device_caches[0][0].values()  # no size compiles another
                arguments, threads = given[8:-1], 32 * metadata.num_warps
                Machine(arguments, blocks, threads, self.rng).run(compiled.asm["ptx"])

        return run


DRIVER = Driver()  # Triton's compiled kernels keep their first launcher


@contextmanager
def stand_in_gpu():
    from triton.runtime import driver

    with kernel_route(), mock.patch.object(driver, "_active", DRIVER):
        DRIVER.launches, DRIVER.is_idle, DRIVER.rng = 0, False, None
        yield DRIVER


def compiled_for(program, backend, architecture):
    """Compile a kernel as its first launch does."""
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from cmpmu.torch._kernel.program import BLOCK, WARPS

    names = program.kernel.arg_names
    types = {name: "i32" if name.endswith(("size", "stride")) else "*fp32" for name in names}
    aligned = {(names.index("table"),): [["tt.divisibility", 16]]}
    source = ASTSource(program.kernel, types | {"BLOCK": "constexpr"}, {"BLOCK": BLOCK}, aligned)
    target = GPUTarget(backend, architecture, 32 if backend == "cuda" else 64)
    return triton.compile(source, target=target, options={"num_warps": WARPS})


def registers_and_spills(compiled):
    """Return the registers of one thread, and its bytes of memory beside them."""
    if "amdgcn" in compiled.asm:
        fields = dict(re.findall(r"\.(\w+):\s+(\d+)", compiled.asm["amdgcn"]))
        spills = "private_segment_fixed_size", "vgpr_spill_count", "sgpr_spill_count"
        return int(fields["vgpr_count"]), sum(int(fields[name]) for name in spills)
    from triton import knobs

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.cubin")).write_bytes(compiled.asm["cubin"])
        text = subprocess.check_output([knobs.nvidia.cuobjdump.path, "-res-usage", path], text=True)
    fields = dict(re.findall(r"(\w+):(\d+)", text))
    return int(fields["REG"]), int(fields["STACK"]) + int(fields["LOCAL"])
