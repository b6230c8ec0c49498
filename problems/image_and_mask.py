"""The stiffness of an organ, from an image of its displacement and a segmentation."""

import nibabel
import numpy as np

import fem_inverse as fi


def scan():
    """Write what a scanner would: a slice of 80 x 60 pixels of 1 mm, in which a lump is stiffer."""
    affine = nibabel.affines.from_matvec(np.eye(3), [-39.5, -29.5, 0])
    x, y = np.indices((80, 60)) + affine[:2, 3, None, None]
    labels = ((x / 36) ** 2 + (y / 24 + (x / 50) ** 2) ** 2 < 1).astype(np.uint8)
    labels[np.hypot(x - 10, y) < 8] = 2
    body, grips = fi.box([[-40, -45], [40, 30]], 120), {"bottom": [0, 0], "top": [0, -1]}
    model = fi.elasticity(body, poisson=0.4, displacements=grips)
    points = np.column_stack([x.ravel(), y.ravel()])
    moved = fi.simulate(model, "1 + 2*((x - 10)^2 + y^2 < 64)", points=points, noise=0.002)
    nibabel.save(nibabel.Nifti1Image(moved.values.reshape(80, 60, 1, 1, 2), affine), "u.nii.gz")
    nibabel.save(nibabel.Nifti1Image(labels, affine), "organ.nii.gz")


if __name__ == "__main__":
    scan()
    organ = fi.read_mesh("organ.nii.gz", regions={"tissue": 1, "lump": 2})
    data = fi.read_points("u.nii.gz", mask="organ.nii.gz", noise=0.002)
    print(data.account)

    model = fi.elasticity(
        organ, poisson=0.4, displacements={"all": data}, parameter_space="regions"
    )
    result = fi.identify(model, data, initial=1.0, lower=[1, 0.1], upper=[1, 10])
    print(f"The lump is {result.parameter['lump']:.1f} times as stiff as the tissue.")
    result.save("organ")
