"""Writes the array fixtures with NumPy, SciPy, pandas, h5py and hdf5storage.

Every file holds the same 12 x 4 channels: entry n of sample t is (4t + n + 1) - (t + 0.5)j.
"""

from pathlib import Path

import h5py
import hdf5storage
import numpy as np
import pandas as pd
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

# Pieces that stack.
savemat(OUT / "cells.mat", {"c": np.array([None, *H.reshape(12, 4, 1)], dtype=object)[1:]}, do_compression=True)
savemat(OUT / "structs.mat", {"s": np.array([(h[:, None], [1.0, 2.0]) for h in H], dtype=[("H", "O"), ("xy", "O")])})
(OUT / "v73-cells.mat").unlink(missing_ok=True)
cells = np.array([None, *H.reshape(12, 1, 4)], dtype=object)[1:]
hdf5storage.savemat(str(OUT / "v73-cells.mat"), {"c": cells}, store_python_metadata=False)
with h5py.File(OUT / "groups.h5", "w", libver="latest") as file:
    for index, h in enumerate(H):
        file[f"ue{index}/H"] = h.astype("c8")

# Pairs of variables.
np.savez(OUT / "iq.npz", I=H.real, Q=H.imag)
np.savez(OUT / "prefixed.npz", real_H=H.real, imag_H=H.imag)
np.savez(OUT / "parts-and-pilots.npz", H=PARTS, pilots=np.ones((4, 2), complex))

# More of HDF5.
with h5py.File(OUT / "lzf.h5", "w") as file:
    file.create_dataset("H", data=H, chunks=(12, 3), compression="lzf")
with h5py.File(OUT / "capped.h5", "w", libver="latest") as file:
    file.create_dataset("H", data=H, chunks=(5, 3), maxshape=(20, 9))
with h5py.File(OUT / "links.h5", "w") as file:
    file["runs/H"] = H
    file["latest"] = h5py.SoftLink("/runs/H")
    layout = h5py.VirtualLayout((12,), "f8")
    layout[:] = h5py.VirtualSource("elsewhere.h5", "x", (12,))
    file.create_virtual_dataset("positions", layout)
for name, libver in [("native.h5", None), ("native-latest.h5", "latest")]:
    with h5py.File(OUT / name, "w", libver=libver) as file:
        native = h5py.h5t.COMPLEX_IEEE_F32LE
        dataset = h5py.h5d.create(file.id, b"H", native, h5py.h5s.create_simple(H.shape))
        dataset.write(h5py.h5s.ALL, h5py.h5s.ALL, H.astype("<c8"), mtype=native)

# Text.
frame = pd.DataFrame(H, index=pd.date_range("2026-01-01", periods=12, freq="s")).add_prefix("ant").assign(snr=7.5)
frame.to_csv(OUT / "frame.csv.gz", compression={"method": "gzip", "mtime": 0})
ROWS = "".join(" " + " ".join(f"({h.real:g},{h.imag:g})" for h in row) + "\n" for row in H)
(OUT / "octave.mat").write_text(
    "# Created by Octave 9.2.0\n# name: note\n# type: string\n# elements: 1\n# length: 2\nhi\n\n\n"
    "# name: run\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 2\n# name: fc\n# type: scalar\n6\n\n\n"
    f"# name: H\n# type: complex matrix\n# rows: 12\n# columns: 4\n{ROWS}\n\n"
)
