"""Make the conda environment that runs this script usable like a venv, activated or not."""

import shlex
import sys
import sysconfig
import venv
from pathlib import Path
from types import SimpleNamespace

from fem_inverse.environment import own_compiler

PREFIX = Path(sys.prefix)


def write_activation_scripts() -> None:
    """Python's own bin/activate and its kin for other shells, which put bin on PATH."""
    context = SimpleNamespace(
        env_dir=str(PREFIX),
        env_name=PREFIX.name,
        prompt="fem-inverse",
        bin_name="bin",
        bin_path=str(PREFIX / "bin"),
        env_exe=sys.executable,
    )
    venv.EnvBuilder().setup_scripts(context)


def name_the_compiler() -> None:
    """Let a user's own `dolfinx.fem.form` find the compiler too, as in a Jupyter kernel."""
    if compiler := own_compiler():
        line = f"import os; os.environ.setdefault('CC', {shlex.join(compiler)!a})\n"
        Path(sysconfig.get_path("purelib"), "conda_compiler.pth").write_text(line)


def link_mesa() -> None:
    """EGL looks for its drivers in etc, and Mesa installs its own in share."""
    drivers = Path("glvnd", "egl_vendor.d")
    link = PREFIX / "etc" / drivers
    if (PREFIX / "share" / drivers).is_dir() and not link.exists():
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to("../../share" / drivers)


if __name__ == "__main__":
    write_activation_scripts()
    name_the_compiler()
    link_mesa()
