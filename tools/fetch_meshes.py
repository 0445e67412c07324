"""Download the third-party meshes that some tests read: ``python fetch_meshes.py FOLDER``.

They belong to their projects, under those projects' licences.
"""

import sys
import urllib.request
from pathlib import Path

SOURCES = {
    ("palace", "awslabs/palace/86810b19"): [
        "examples/spheres/mesh/spheres.msh",
        "examples/cylinder/mesh/cylinder_tet.msh",
        "examples/cylinder/mesh/cylinder_prism.msh",
        "examples/cpw/mesh/cpw_lumped_0.msh",
        "examples/cpw/mesh/cpw_wave_0.msh",
        "examples/adapter/mesh/adapter.msh",
        "examples/dielectric_grating/mesh/dielectric_grating.msh",
        "test/data/mesh/fichera-tet.mesh",
    ],
    ("mfem", "mfem/mfem/5581b0c0"): ["data/nested_cubes.msh"],
    ("skfem", "kinnala/scikit-fem/365167e2"): ["docs/examples/meshes/beams.msh"],
    ("sfepy", "sfepy/sfepy/3f01a19f"): [
        "meshes/3d/cylinder_in_box.mesh",
        "meshes/3d/unit_ball.mesh",
        "meshes/3d/cut-cylinder.vtk",
    ],
}

if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
    for (prefix, commit), paths in SOURCES.items():
        for path in paths:
            address = f"https://raw.githubusercontent.com/{commit}/{path}"
            name = Path(path).name.removeprefix("dielectric_")
            with urllib.request.urlopen(address, timeout=120) as answer:
                (folder / f"{prefix}_{name}").write_bytes(answer.read())
