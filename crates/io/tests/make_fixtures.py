"""Writes the array fixtures with NumPy, SciPy, h5py and hdf5storage.

Every file holds the same 12 x 4 channels: entry n of sample t is (4t + n + 1) - (t + 0.5)j.
"""

from pathlib import Path

import h5py
import hdf5storage
import numpy as np
from scipy.io import savemat

OUT = Path(__file__).parent / "fixtures"
t, n = np.mgrid[:12, :4]
H = (4 * t + n + 1) - 1j * (t + 0.5)
PARTS = np.stack([H.real, H.imag], axis=-1)
SIDE = {"positions": np.ones((12, 3)), "carrier": 6e9, "note": "side data", "ids": np.int32([1, 2])}

np.save(OUT / "single.npy", H.astype("<c8"))
np.save(OUT / "big-endian-fortran.npy", np.asfortranarray(H.astype(">c16")))
np.save(OUT / "transposed-extended.npy", np.ascontiguousarray(H.T.astype(np.clongdouble)))
np.save(OUT / "half-parts.npy", PARTS.astype("<f2")[:, None])
np.savez_compressed(OUT / "side-data.npz", H=H, **SIDE)
np.savez(OUT / "split.npz", h_real=H.real, h_imag=H.imag)
savemat(OUT / "v4.mat", {"H": H}, format="4")
savemat(OUT / "v5-struct.mat", {"run": {"H": H.T.astype("c8"), **SIDE}})
savemat(OUT / "v7-cell.mat", {"c": np.array([H, "text"], dtype=object), **SIDE}, do_compression=True)
(OUT / "v73.mat").unlink(missing_ok=True)
hdf5storage.savemat(str(OUT / "v73.mat"), {"H": H, "note": "side data"}, store_python_metadata=False)
with h5py.File(OUT / "nested.h5", "w") as file:
    file.create_dataset("cell/uplink/H", data=H.astype(">c8"), chunks=(5, 3), compression="gzip", shuffle=True)
    file["cell/loop"] = file["cell"]
with h5py.File(OUT / "latest.h5", "w", libver="latest") as file:
    file["H"] = np.rec.fromarrays([H.real, H.imag], names="real,imag")
np.savetxt(OUT / "numpy.txt", H, fmt="%.3e", header="channels")
savemat(OUT / "users.mat", {"H": H.reshape(2, 6, 4).transpose(2, 0, 1), "G": H[:, :3]})
