"""The earlier home of `Result`, from which programs may still import."""

from fem_inverse.results.base import Result
from fem_inverse.results.contents import Contents, Picture

__all__ = ["Contents", "Picture", "Result"]
