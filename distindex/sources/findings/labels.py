"""One label for each key, and what each source says in its place."""

import numpy as np
import pyarrow as pa

from distindex.engine import Engine
from distindex.sources.claims.blocks import Block, commonest
from distindex.sources.claims.scales import Scales
from distindex.sources.claims.table import Claims
from distindex.sources.scoring.confusion import Model
from distindex.sources.scoring.fitting import Fit, fit_models
from distindex.sources.scoring.measuring import by_agreement
from distindex.sources.settings import Settings

#: For each key: its label, the probability of that, and the number of its claims.
Decided = tuple[np.ndarray, np.ndarray, np.ndarray]


def topic_models(claims: Claims, settings: Settings, engine: Engine) -> list[Model]:
    """A model for each topic, fitted to all its periods together."""
    if not claims.groups:
        return []
    scored = iter(by_agreement(claims, claims.groups, settings, engine, False)[0])
    fits = [Fit(groups, [next(scored).cohesion for _ in groups]) for groups in claims.topics()]
    return list(fit_models(claims, fits, engine))


def _likeliest(block: Block, scales: Scales, model: Model) -> Decided:
    return *model.decide(block, scales), block.counts


@np.errstate(invalid="ignore")
def _majority(block: Block, _: Scales) -> Decided:
    keys, counts = block.keys, block.counts
    labels = commonest(keys, block.values, len(counts))
    return labels, np.bincount(keys, block.values == labels[keys], len(counts)) / counts, counts


def consensus_labels(claims: Claims, models: list[Model] | None, engine: Engine) -> pa.Table:
    """The table of `Ranking.consensus` for labels; without `topic_models`, by majority."""
    found: list[Decided] = [(np.zeros(0), np.zeros(0), np.zeros(0, np.int64))]
    if models is None:
        found += claims.map(_majority, claims.groups, engine)
    else:
        for groups, model in zip(claims.topics(), models, strict=True):
            found += claims.map(_likeliest, groups, engine, model)
    labels, probabilities, counts = map(np.concatenate, zip(*found, strict=True))
    beside = {
        "value": claims.spell(labels),
        "probability": pa.array(probabilities, from_pandas=True),
        "sources": counts,
    }
    return claims.key_table(claims.rows(), beside)


def _summed(table: pa.Table, names: list[str]) -> pa.Table:
    summed = table.group_by(names, use_threads=False).aggregate([("claims", "sum")])
    return summed.select([*names, "claims_sum"]).rename_columns([*names, "claims"])


def _tally_answers(block: Block, scales: Scales, model: Model) -> pa.Table:
    """How often each source claims each label for each consensus, on the keys where that means something."""
    telling = block.counts > 1
    if scales.known is not None:
        telling |= ~np.isnan(scales.known)
    answers = {
        "source": block.sources,
        "value": model.decide(block, scales)[0][block.keys],
        "claimed": block.values,
        "claims": np.ones(len(block.values), np.int64),
    }
    return _summed(pa.table(answers).filter(telling[block.keys]), ["source", "value", "claimed"])


def confusions(claims: Claims, models: list[Model], engine: Engine) -> pa.Table:
    """The table of `Ranking.confusion`."""
    names = ["row", "source", "value", "claimed"]
    none = np.zeros(0, np.int64)
    found = [pa.table([none, none.astype(np.uint16), np.zeros(0), np.zeros(0), none], [*names, "claims"])]
    for groups, model in zip(claims.topics(), models, strict=True):
        for table in claims.map(_tally_answers, groups, engine, model):
            found.append(table.add_column(0, "row", pa.array(np.full(len(table), groups[0].keys.start))))
    table = _summed(pa.concat_tables(found), names).sort_by([(name, "ascending") for name in names])
    rows, sources, values, claimed, counts = (column.to_numpy() for column in table.columns)
    _, same = np.unique(np.array([rows, sources, values]), axis=1, return_inverse=True)
    columns = {} if claims.columns.topic is None else {"topic": claims.keys["topic"].take(rows)}
    columns |= {
        "source": claims.sources.take(sources),
        "value": claims.spell(values),
        "claimed": claims.spell(claimed),
        "claims": counts,
        "share": counts / np.bincount(same, counts)[same],
    }
    return pa.table(columns)
