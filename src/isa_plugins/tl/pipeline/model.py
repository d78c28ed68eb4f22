"""What a result keeps so that other data can be scored."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...core.matrix.data import Data
from ...core.operators.projections import View
from ...core.scoring.activities import Scored
from ...core.scoring.followers import Followers
from ...core.types import Array
from ...host.names import labels
from ...results.model import Model, Normalization
from ..inputs.scale import looks_raw, summary


def model_of(
    scored: Scored, data: Data, columns: Array, var_names: pd.Index, var_mean: Array, batch_labels: Array | None
) -> Model:
    """The model of modules in ``data``, whose genes stand at ``columns`` among the object's ``var_names``."""
    names = np.asarray(var_names.astype(str), dtype=object)
    model = Model(
        var_names=names[columns],
        var_positions=columns,
        var_scores=scored.modules.var_scores,
        var_mean=var_mean,
        activity_mean=scored.mean,
        activity_std=scored.std,
        normalization=_normalization(data.before_normalizer, scored.view),
        fit=None if scored.fit is None else replace(scored.fit, readout=None),
        mix=None if scored.fit is None else scored.fit.readout,
        columns=np.arange(len(scored.modules)),
        batches=scored.batches,
        batch_labels=batch_labels,
    )
    if scored.followers is None:
        return model
    return _with_followers(model, scored.followers, scored.view, names)


def _with_followers(model: Model, followers: Followers, view: View, names: Array) -> Model:
    """The same model over the scoring genes."""
    assert model.fit is not None
    assert model.normalization is not None
    assert model.var_mean is not None
    scaling = followers.extended_view(view).scaling
    normalization = replace(
        model.normalization,
        var_center=np.asarray(scaling.var_center),
        var_scale=np.asarray(scaling.var_scale),
        values=followers.merged(np.asarray(model.normalization.values), summary(followers.sampled)),
        var_state=None,
    )
    batches = model.batches
    if batches is not None:
        batches = replace(
            batches,
            gaps=followers.merged(batches.gaps, False),
            effects=followers.merged(batches.effects, 0),
            common=followers.merged(batches.common, followers.sampled.common),
        )
    return replace(
        model,
        var_names=names[followers.rows.columns],
        var_positions=followers.rows.columns,
        var_scores=sp.csc_array(followers.merged(model.scores.T, 0).T),
        var_mean=followers.merged(model.var_mean, followers.sampled.moments().mean),
        is_follower=followers.is_follower,
        normalization=normalization,
        fit=followers.extended_fit(model.fit),
        batches=batches,
    )


def _normalization(data: Data, view: View) -> Normalization | None:
    """That of ``view``, if it can be applied to other observations."""
    scaling, names = view.scaling, None
    center, scale = np.asarray(scaling.var_center), np.asarray(scaling.var_scale)
    if view.data is not data or (len(center) > 1 and scaling.groups_from not in data.obs):
        return None
    if len(center) > 1:
        used, first = np.unique(np.asarray(scaling.groups), return_index=True)
        center, scale = center[used], scale[used]
        names = np.asarray(labels(data.obs.iloc[first], scaling.groups_from), dtype=object)
    return Normalization(
        var_center=center,
        var_scale=scale,
        standardize_obs=bool(scaling.standardize_obs),
        has_transform=scaling.transform is not None or scaling.obs_factor is not None,
        values=summary(data),
        state={name: np.array(value) for name, value in scaling.state.items()} or None,
        var_state={name: np.array(value) for name, value in scaling.var_state.items()} or None,
        raw_counts=looks_raw(data),
        groups_from=None if names is None else scaling.groups_from,
        group_labels=names,
    )
