"""Motor units from surface EMG: a limb, its electrodes' responses, and the fit of fibres."""

from lazy_loader import attach_stub

from fem_inverse import fem  # noqa: F401  # first, as it loads DOLFINx with care

__getattr__, __dir__, __all__ = attach_stub(__name__, __file__)
