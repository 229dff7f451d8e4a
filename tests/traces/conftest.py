import pytest

from tests.traces import writers


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    """Saves bytes or text as a file, and reads it."""
    folder = tmp_path_factory.mktemp("traces")

    def load(data, name="x.csv", **options):
        (folder / name).write_bytes(data.encode() if isinstance(data, str) else data)
        return writers.read(folder / name, **options)

    return load
