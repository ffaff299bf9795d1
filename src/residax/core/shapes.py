"""Shapes of one model's arrays: n cases, p columns. Kernels are written for one model and batched by `kernel`."""

from typing import Any, TypeAlias

from jaxtyping import Array, Bool, Float, Int

AnyArray: TypeAlias = Any  # of the caller's library: NumPy, JAX, PyTorch, ...

Scalar: TypeAlias = Float[Array, ""]
Count: TypeAlias = Int[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
PerCase: TypeAlias = Float[Array, " n"]
CaseFlags: TypeAlias = Bool[Array, " n"]
PerColumn: TypeAlias = Float[Array, " p"]
ColumnFlags: TypeAlias = Bool[Array, " p"]
Design: TypeAlias = Float[Array, "n p"]
Square: TypeAlias = Float[Array, "p p"]
