# DOLFINx 0.10 from conda-forge, with all that slod_fenicsx, its demos and its tests need:
#
#   conda env create -f environment.yml
#   conda activate slod_fenicsx
#   pip install --no-build-isolation .
name: slod_fenicsx
channels:
  - conda-forge
dependencies:
  - python=3.11
  - fenics-dolfinx=0.10
  - petsc=*=complex*
  - mpich
  - slepc4py
  - c-compiler
  - cython>=3.1
  - setuptools>=77
  - pip
  - numpy>=2.0
  - psutil
  - scipy>=1.13
  - threadpoolctl
  - tqdm
  - matplotlib-base
  - pyvista
  - python-gmsh
  - scikit-rf
  - jax
  - hypothesis
  - pytest
  - pytest-xdist
