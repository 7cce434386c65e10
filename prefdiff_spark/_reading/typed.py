"""Reading Parquet, ORC and catalog tables, which as a rule takes no Spark job."""

import io
import json
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import quote, unquote

import pyarrow as pa
import pyarrow.parquet as pq
from py4j.protocol import Py4JJavaError
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type

from prefdiff_spark._reading.columns import find_columns
from prefdiff_spark._reading.failures import unreadable
from prefdiff_spark._reading.files import File, Source
from prefdiff_spark._reading.options import ID_ROLES, Request
from prefdiff_spark._reading.survey import CONVENTIONS, Part, judged, survey
from prefdiff_spark._reading.values import trimmed, unless_blank
from prefdiff_spark._runtime.errors import DataError

Schema = tuple[tuple[str, T.DataType], ...]

_TIMES = (T.TimestampType, T.TimestampNTZType, T.DateType)
_UNSIGNED = {8: T.ShortType(), 16: T.IntegerType(), 32: T.LongType(), 64: T.DecimalType(20, 0)}
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def table_part(table: DataFrame, name: str, request: Request) -> Part:
    schema = tuple((field.name, field.dataType) for field in table.schema)
    columns = _choose(schema, request, name)
    return _part(table, columns, F.lit(quote(name)), "table", request)


def columnar_parts(
    source: Source, files: Sequence[File], format: str, request: Request
) -> list[Part]:
    """Spark would take one file's schema for all, so each footer is read here."""
    partition_types = _partition_types(files)
    groups = defaultdict(list)
    for file in files:
        stored = (_parquet_schema if format == "parquet" else _orc_schema)(source, file)
        keys = [key for key in _partitions(file) if key not in dict(stored)]
        schema = stored + tuple((key, partition_types[key]) for key in keys)
        columns = _choose(schema, request, str(file))
        base = file.root if any(field.name in keys for field in columns.values()) else None
        groups[tuple(columns.items()), base].append(file)
    parts = []
    for (chosen, base), group in groups.items():
        reader = source.spark.read.format(format).schema(T.StructType([f for _, f in chosen]))
        table = source.load(reader.option("basePath", base) if base else reader, group)
        parts.append(_part(table, dict(chosen), F.input_file_name(), format, request))
    return parts


def _choose(schema: Schema, request: Request, where: str) -> dict[str, T.StructField]:
    columns = {}
    for role, at in find_columns([name for name, _ in schema], request, where).items():
        name, kind = schema[at]
        if not isinstance(kind, (T.StringType, T.NumericType, *(_TIMES if role == "time" else ()))):
            what = "a type that Spark cannot read" if kind == T.NullType() else kind.simpleString()
            raise DataError(
                f"The column {name!r} of {where} holds {what}, which cannot be the {role}. "
                f"Export it as numbers or strings, or choose another with --{role}-col."
            )
        columns[role] = T.StructField(name, kind)
    return columns


def _part(
    table: DataFrame,
    columns: Mapping[str, T.StructField],
    file: Column,
    format: str,
    request: Request,
) -> Part:
    values = [_value(role, field).alias(role) for role, field in columns.items()]
    content = F.to_json(F.struct(*columns), {"ignoreNullFields": "false"})
    rows = table.select(file.alias("file"), *values)
    cells = judged(rows.withColumns({"content": content, "span": F.lit(1)}), request.options)
    kinds = {role: field.dataType for role, field in columns.items()}
    written = any(isinstance(kinds.get(role), T.StringType) for role in CONVENTIONS)
    must_survey = written or request.options.max_malformed > 0 or "epsilon" in columns
    detected = ", ".join([format, *(f"{role} = {field.name!r}" for role, field in columns.items())])
    id_types = {role: kinds[role] for role in ID_ROLES if role in kinds}
    return Part(cells, format, detected, survey(cells) if must_survey else None, id_types, True)


def _value(role: str, field: T.StructField) -> Column:
    value = F.col("`" + field.name.replace("`", "``") + "`")
    if isinstance(field.dataType, T.StringType):
        text = value.cast("string")  # under a collation, different ids could compare as equal
        return unless_blank(text) if role in ID_ROLES else trimmed(text)
    if isinstance(field.dataType, T.FloatType | T.DoubleType):
        return F.when(~F.isnan(value), value)  # as pandas writes a missing value
    return value


def _parquet_schema(source: Source, file: File) -> Schema:
    tail = source.tail(file, 2**13)
    if not tail.endswith(b"PAR1"):
        raise unreadable(str(file), "it does not end as a Parquet file does")
    if (needed := int.from_bytes(tail[-8:-4], "little") + 8) > len(tail):
        tail = source.tail(file, min(needed, 2**28))
    try:
        stored = pq.read_metadata(io.BytesIO(b"PAR1" + tail)).schema
        fields = stored.to_arrow_schema()
    except (pa.ArrowException, OSError) as error:
        raise unreadable(str(file), str(error).strip()) from error
    legacy_times = {column.path for column in stored if column.physical_type == "INT96"}
    return tuple(
        (field.name, T.TimestampType() if field.name in legacy_times else _spark_type(field.type))
        for field in fields
    )


def _spark_type(kind: pa.DataType) -> T.DataType:
    if pa.types.is_dictionary(kind):
        return _spark_type(kind.value_type)
    if pa.types.is_unsigned_integer(kind):
        return _UNSIGNED[kind.bit_width]
    if pa.types.is_timestamp(kind) and kind.unit == "ns":
        return T.LongType()  # pandas writes these, and Spark reads them only as numbers
    try:
        return from_arrow_type(kind, prefer_timestamp_ntz=True)
    except TypeError:
        return T.NullType()


def _orc_schema(source: Source, file: File) -> Schema:
    jvm: Any = source.spark._jvm
    settings = source.spark._jsparkSession.sessionState().newHadoopConf()
    orc = jvm.org.apache.orc.OrcFile
    try:
        reader = orc.createReader(
            jvm.org.apache.hadoop.fs.Path(file.path), orc.readerOptions(settings)
        )
    except Py4JJavaError as error:
        raise unreadable(str(file), "it does not end as an ORC file does") from error
    utilities = jvm.org.apache.spark.sql.execution.datasources.orc.OrcUtils
    schema = T.StructType.fromJson(
        json.loads(utilities.toCatalystSchema(reader.getSchema()).json())
    )
    reader.close()
    return tuple((field.name, field.dataType) for field in schema)


def _partitions(file: File) -> dict[str, str]:
    pairs = (folder.split("=", 1) for folder in file.folders if "=" in folder)
    return {unquote(key): unquote(value) for key, value in pairs}


def _partition_types(files: Sequence[File]) -> dict[str, T.DataType]:
    """Spark's own inference would make one id of `item=7` and `item=007`."""
    types: dict[str, T.DataType] = {}
    for file in files:
        for key, value in _partitions(file).items():
            whole = value == _NO_PARTITION or re.fullmatch(r"0|-?[1-9][0-9]{0,17}", value)
            types[key] = types.get(key, T.LongType()) if whole else T.StringType()
    return types
