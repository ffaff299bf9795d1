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

# The same in a public signature, where an array may be of any library, or a list.
AnyScalar: TypeAlias = Float[AnyArray, ""]
AnyPerCase: TypeAlias = Float[AnyArray, " n"]
AnyCaseFlags: TypeAlias = Bool[AnyArray, " n"]
AnyPerColumn: TypeAlias = Float[AnyArray, " p"]
AnyColumnFlags: TypeAlias = Bool[AnyArray, " p"]
AnyDesign: TypeAlias = Float[AnyArray, "n p"]
AnySquare: TypeAlias = Float[AnyArray, "p p"]
