# DOLFINx, PETSc, MPI, gmsh and a C compiler from conda-forge, for any platform that has them.
# On Linux x86-64, 'make install' takes the versions in conda-pins.txt.
name: fem-inverse
channels:
  - conda-forge
dependencies:
  - python=3.12
  - conda-forge::fenics-dolfinx=0.11 # brings the compiler, MUMPS, hypre and CHOLMOD
  - petsc=*=real*
  - petsc4py
  - mpich # or openmpi
  - mpi4py>=4
  - libblas=*=*openblas # left free, the solver takes BLIS with the slow reference LAPACK
  - liblapack=*=*openblas
  - occt=*=novtk* # for gmsh; the other build brings ffmpeg and 60 more packages
  - mesalib # draws without a display
  - python-gmsh>=4.13
  - h5py>=3.11 # for XDMF
  - jinja2>=3.1
  - matplotlib-base>=3.9
  - numba>=0.61
  - numpy>=2
  - openpyxl>=3.1
  - pandas>=2.2
  - pydantic>=2.8
  - pyvista>=0.45
  - rich>=13
  - scipy>=1.14
  - threadpoolctl>=3.5
  - tomli-w>=1
  - typer>=0.15
  - pip
  - pip:
      - --editable .[dev]
