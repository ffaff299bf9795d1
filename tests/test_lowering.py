"""What every kernel becomes for an NVIDIA card. Lowering needs no card and no plugin."""

import re

import pytest
from kernels import KERNELS, N, each, over_the_grid


@pytest.mark.slow
@each(KERNELS)
def test_cuda_program(kernel):
    program = over_the_grid(kernel).lower(lowering_platforms=("cuda",)).as_text()

    assert not re.findall(r"custom_call(?! @LayoutConstraint)[^\n]*|stablehlo\.(?:cholesky|triangular_solve)", program)
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in program.splitlines() if "dot_general" in line)
    shapes = {tuple(map(int, shape.split("x"))) for shape in re.findall(r"tensor<(\d+(?:x\d+)*)x[a-z]", program)}
    square = {shape for shape in shapes if sum(abs(axis - N) <= 1 for axis in shape) > 1 or N * N in shape}
    assert bool(square) == (kernel.name == "hat_matrix")
