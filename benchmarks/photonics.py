"""Print the seconds that ceviche with PARDISO takes for a step of a photonic design.

`loops.py` runs this with a Python that has the `bench` extra. A step is the scattering of the first
mode at six wavelengths, and the gradient of a transmitted power.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

WAVELENGTHS = [1265, 1270, 1275, 1285, 1290, 1295]


def model_of(name: str, pixel: float) -> object:
    from ceviche_challenges import mode_converter, params, wdm
    from ceviche_challenges.units import Array, nm

    settings = params.CevicheSimParams(pixel * nm, Array(WAVELENGTHS, nm))
    layer = round(200 / pixel)
    if name == "converter":
        spec = mode_converter.prefabs.mode_converter_spec_12(
            left_wg_width=400 * nm,
            right_wg_width=400 * nm,
            wg_length=720 * nm,
            padding=400 * nm,
            variable_region_size=(1600 * nm, 1600 * nm),
            pml_width=layer,
        )
        return mode_converter.model.ModeConverterModel(settings, spec)
    spec = wdm.prefabs.wdm_spec(
        extent_ij=Array([8240, 7600], nm),
        input_wg_j=3800 * nm,
        output_wgs_j=Array([2200, 5400], nm),
        output_mode_i=7800 * nm,
        variable_region=(Array([920, 600], nm), Array([7320, 7000], nm)),
        pml_width=layer,
    )
    return wdm.model.WdmModel(settings, spec)


def main(name: str, pixel: str, count: str) -> None:
    import autograd
    import ceviche.solvers

    if not ceviche.solvers.HAS_MKL:
        raise RuntimeError("ceviche has not found PARDISO. Install the bench extra.")
    model = model_of(name, float(pixel))
    wavelengths = np.array(WAVELENGTHS[: int(count)], dtype=float)

    def power(design: np.ndarray) -> float:
        S, _ = model.simulate(design, wavelengths_nm=wavelengths, max_parallelizm=1)
        return autograd.numpy.sum(autograd.numpy.abs(S[:, 0, 1]) ** 2)

    design = np.random.default_rng(0).uniform(0.3, 0.7, model.design_variable_shape)
    began = time.perf_counter()
    autograd.value_and_grad(power)(design)
    print((time.perf_counter() - began) * len(WAVELENGTHS) / len(wavelengths))


if __name__ == "__main__":
    if "PHOTONICS_MKL" in os.environ:
        main(*sys.argv[1:])
    else:
        # pyMKL looks for the library under a name that the wheel does not give it.
        import subprocess

        with tempfile.TemporaryDirectory() as folder:
            library = next(Path(sys.prefix).glob("lib/libmkl_rt.so*"))
            Path(folder, "libmkl_rt.so").symlink_to(library)
            paths = {"LD_LIBRARY_PATH": f"{folder}:{library.parent}", "PHOTONICS_MKL": "1"}
            environment = os.environ | paths | {"MKL_THREADING_LAYER": "SEQUENTIAL"}
            subprocess.run([sys.executable, *sys.argv], env=environment, check=True)
