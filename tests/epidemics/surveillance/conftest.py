import pytest

from qpcontrol.epidemics.surveillance import FileFormat, read_series


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Read text or bytes as a file. Keywords that are fields of FileFormat go there."""
    folder = tmp_path_factory.mktemp("surveillance")

    def read(content, series=None, name="file.csv", **options):
        path = folder / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        form = {key: options.pop(key) for key in list(options) if key in FileFormat.__dataclass_fields__}
        return read_series(path, series, format=FileFormat(**form), **options)

    return read
