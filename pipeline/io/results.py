"""Writing a result table."""

from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from polar_core.formats import FORMAT_VERSION

from .atomic import atomic_file

VERSION_KEY = b"polar_sepsis_format_version"


def write_table(frame: pd.DataFrame, path: Path) -> None:
    """As parquet that is stamped with the format version, whole or not at all."""
    table = pa.Table.from_pandas(frame, preserve_index=False)
    stamped = table.replace_schema_metadata({**table.schema.metadata, VERSION_KEY: str(FORMAT_VERSION)})
    with atomic_file(path) as partial, partial.open("wb") as file:
        pq.write_table(stamped, file)
