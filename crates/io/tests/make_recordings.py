"""Writes the SigMF fixtures. Each holds the channels of ``make_fixtures.py``, as 12 samples of 4 antennas."""

import hashlib
import io
import json
import tarfile
from pathlib import Path

import numpy as np

OUT = Path(__file__).parent / "recordings"
t, n = np.mgrid[:12, :4]
H = ((4 * t + n + 1) - 1j * (t + 0.5)).astype("<c8")


def meta(captures=({"core:sample_start": 0},), **fields):
    named = {f"core:{name}": value for name, value in ({"datatype": "cf32_le", "version": "1.2.0"} | fields).items()}
    return json.dumps({"global": named, "captures": captures, "annotations": []}, indent=2).encode()


def archive(name, files):
    with tarfile.open(OUT / name, "w", format=tarfile.PAX_FORMAT) as file:
        for path, content in files.items():
            entry = tarfile.TarInfo(path)
            entry.size = len(content)
            file.addfile(entry, io.BytesIO(content))


# A collection lists its antennas in another order than their names have.
names, files = ["d", "a", "c", "b"], {}
for antenna, name in enumerate(names):
    files |= {
        f"{name}/{name}.sigmf-meta": meta(collection="array"),
        f"{name}/{name}.sigmf-data": H[:, antenna].tobytes(),
    }
streams = [{"name": name, "hash": hashlib.sha512(meta(collection="array")).hexdigest()} for name in names]
collection = {"collection": {"core:version": "1.2.0", "core:streams": streams}}
archive("collection.sigmf", {"array.sigmf-collection": json.dumps(collection, indent=2).encode()} | files)

# Each capture of a non-conforming data set follows a header.
captures = [{"core:sample_start": start, "core:header_bytes": 5} for start in (0, 7)]
described = meta(captures, num_channels=4, dataset="r.bin", trailing_bytes=2)
archive(
    "headers.sigmf",
    {"r/r.sigmf-meta": described, "r/r.bin": b"first" + H[:7].tobytes() + b"later" + H[7:].tobytes() + b".."},
)

(OUT / "plain.sigmf-meta").write_bytes(meta(num_channels=4))
(OUT / "plain.sigmf-data").write_bytes(H.tobytes())
(OUT / "plain.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": [["plain", "0" * 128]]}}))
