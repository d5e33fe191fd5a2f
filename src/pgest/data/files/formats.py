"""A file's format, told from its first bytes, whatever its name."""

import re

from pgest.errors import InputError

START = 512  # bytes that tell any format
READ = (
    "pgest reads delimited text, Parquet, Feather, Stata, SAS, SPSS, Excel and R data files, plain "
    "or packed with gzip, bzip2, xz or zip."
)
_KINDS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "parquet": rb"PAR1[\x00-\x1f(]",
    "feather": rb"ARROW1\x00|FEA1\x00|\xff\xff\xff\xff",
    "dta": rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "sav": rb"\$FL[23]",
    "workbook": rb"\xd0\xcf\x11\xe0",
    "r": rb"(RD[XAB][23]\n)?([XB]\n[\x00\x02\x03]\x00\x00|A\r?\n[23]\r?\n[0-9]{5})",
}
_NOT_READ = {
    "a PDF document": rb"%PDF-",
    "an SQLite database": rb"SQLite format 3",
    "a DuckDB database": rb".{8}DUCK",
    "an Access database": rb"\x00\x01\x00\x00Standard (Jet|ACE)",
    "an HDF5 file": rb"\x89HDF",
    "a MATLAB file": rb"MATLAB [0-9]",
    "a NumPy array": rb"\x93NUMPY",
    "a Python pickle, which is not safe to open": rb"\x80[\x02-\x05]",
    "an ORC file": rb"ORC[\x00-\x1f]",
    "an Avro file": rb"Obj\x01",
    "a 7z archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "a tar archive": rb".{257}ustar",
    "packed with Zstandard": rb"\x28\xb5\x2f\xfd",
    "a SAS catalog, which holds formats and no rows": rb"\x00{12}\xc2\xea\x81\x63",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
    "an SPSS portable file": rb".{0,200}SPSS PORT FILE",
    "an image": rb"\x89PNG|\xff\xd8\xff",
    "JSON": rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"\n]*"\s*:',
    "HTML or XML": rb"(\xef\xbb\xbf)?\s*<(\?xml|!(?i:doctype)|(?i:html|table))",
}


def kind_of(start: bytes, name: str) -> str:
    """A key of _KINDS, or "text"."""
    for kind, mark in _KINDS.items():
        if re.match(mark, start, re.DOTALL):
            return kind
    for what, mark in _NOT_READ.items():
        if re.match(mark, start, re.DOTALL):
            raise not_read(name, what)
    return "text"


def not_read(name: str, what: str) -> InputError:
    return InputError(f"'{name}' is {what}.", f"Save the data in another format. {READ}")


def damaged(name: str, error: object) -> InputError:
    return InputError(
        f"'{name}' cannot be read: {str(error)[:200].rstrip('.')}.",
        "Check that the file is whole, or save it again.",
    )
