"""What the package takes from its surroundings: a compiler, folders, and variables for children."""

import os
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path

# With these, a child that starts MPI would try to join its parent's job.
_LAUNCHER_VARIABLES = (
    "PMI_",
    "PMIX_",
    "HYDRA_",
    "HYDI_",
    "OMPI_COMM_",
    "OMPI_MCA_ess",
    "OMPI_MCA_orte",
    "OMPI_MCA_pmix",
    "PRTE_",
)


def conda_prefix() -> Path | None:
    """The conda environment of this interpreter, activated or not, or the one below its venv."""
    prefix = Path(sys.base_prefix)
    return prefix if (prefix / "conda-meta").is_dir() else None


def own_compiler() -> list[str] | None:
    """The command of the conda environment's C compiler, which works without its bin on PATH."""
    if (prefix := conda_prefix()) is None:
        return None
    name, *flags = shlex.split(sysconfig.get_config_var("CC") or "cc")
    found = shutil.which(name, path=prefix / "bin") or shutil.which("cc", path=prefix / "bin")
    return [found, *flags] if found else None


def compiler() -> str:
    """The command that compiles forms: the user's CC, the environment's own, or Python's."""
    own = own_compiler()
    return os.environ.get("CC") or (shlex.join(own) if own else sysconfig.get_config_var("CC"))


def cache_home() -> Path:
    """The user's folder for caches. It may be absent, full or read-only."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111


def child_environment() -> dict[str, str]:
    """The variables for a helper process, which is no part of an MPI job and has no display."""
    variables = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_VARIABLES)}
    if prefix := conda_prefix():  # whose EGL looks in etc only, while its Mesa installs in share
        drivers = (prefix / part / "glvnd" / "egl_vendor.d" for part in ("etc", "share"))
        folders = [*map(str, drivers), "/etc/glvnd/egl_vendor.d", "/usr/share/glvnd/egl_vendor.d"]
        variables.setdefault("__EGL_VENDOR_LIBRARY_DIRS", ":".join(folders))
    return variables


def shipped(name: str) -> Path:
    """The folder "problems" or "meshes": inside an installed package, or else in the checkout."""
    package = Path(__file__).resolve().parent
    installed = package / f"_{name}"
    return installed if installed.is_dir() else package.parent / name
