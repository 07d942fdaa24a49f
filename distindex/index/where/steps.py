# forwarder to distindex.index.where.expressions
# shared
# ruff: noqa
from distindex.index.where.expressions import (
    _STACK_BYTES,
    _STACK_LOCK,
    _STEPS_OF_A_COMPARISON,
    Serialized,
    Step,
    _described,
    _schema_metadata,
    described,
    is_expression,
    read_steps,
    serialized,
    to_expression,
)
