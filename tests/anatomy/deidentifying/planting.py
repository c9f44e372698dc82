"""A distinctive patient to plant in files, and a search of everything that comes out."""

import io
import re
import zipfile
import zlib
from contextlib import suppress

import pytest

from phantomfit_anatomy.deidentifying import deidentify
from phantomfit_common.errors import InputError

NAME, ID, BORN = "Zzyzx-Müller^Quilla", "MRN8675309", "19570312"
PATIENT = {"SpecificCharacterSet": "ISO_IR 192", "PatientName": NAME, "PatientID": ID}
SECRETS = ("zzyzx", "müller", "mueller", "muller", "quilla", "8675309", BORN)


def unpacked(data):
    """The bytes, and those of every zip member and every compressed stream in them."""
    yield data
    if data.startswith(b"PK\3\4"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            for name in archive.namelist():
                yield from unpacked(archive.read(name))
    for start in re.finditer(rb"\x1f\x8b\x08|(?<=\n)\x78", data[:10_000]):
        with suppress(zlib.error):
            yield zlib.decompressobj(47).decompress(data[start.start() :])


def found_in(folder, secrets=SECRETS):
    """The secrets that are in any name or byte under the folder."""
    pieces = []
    for path in folder.rglob("*"):
        pieces.append(str(path.relative_to(folder)).encode())
        pieces += unpacked(path.read_bytes()) if path.is_file() else []
    everything = b"\n".join(pieces).lower()
    return {
        secret
        for secret in secrets
        for spelling in (secret, secret.upper())
        for encoding in ("utf-8", "latin-1", "utf-16-le")
        if (wanted := spelling.encode(encoding, "ignore").lower()) and wanted in everything
    }


class Cleaned:
    """A cleaned copy of `source`. `cleaned / name` is where that file or folder has gone."""

    def __init__(self, source, limits=None):
        self.folder = source.with_name(f"{source.name}-clean")
        result = deidentify(source, self.folder, limits)
        self.paths, self.left_out, self.text = result.paths, result.left_out, result.text

    def __truediv__(self, name):
        return self.folder / self.paths[name]


def refusal(source, limits=None):
    """Why the upload is refused. Neither the error nor what is left behind names the patient."""
    with pytest.raises(InputError) as caught:
        Cleaned(source, limits)
    assert (caught.value.__cause__, caught.value.__context__) == (None, None)
    assert not any(it in str(caught.value).lower() for it in SECRETS)
    assert list(source.parent.iterdir()) == [source]
    return str(caught.value)
