"""The arrays that the environments' kernels work on."""

from collections.abc import Sequence

import numpy as np

from jbqa_env.base.memory import check_memory
from jbqa_env.channels.channel_model import band_of
from jbqa_env.channels.sources import ProblemSource
from jbqa_env.interface import Interface
from jbqa_env.interface.features import usual_excess
from jbqa_env.kernels.episodes import Drawing, Episodes, SideResults
from jbqa_env.kernels.features import FEATURES
from jbqa_env.kernels.power import Results
from jbqa_env.runtime.streams import handles
from jbqa_env.system.beamspace import oblique_of, selection_of
from jbqa_env.system.chains import ranked_even_bits
from jbqa_env.system.stack import blank_selection, error_of


def blank_episodes(interface: Interface, source: ProblemSource, count: int) -> Episodes:
    config, n_estimated = source.config, 0 if source.config.csi_error_db is None else count
    channel = config.n_subcarriers * config.n_streams, config.n_antennas
    size = channel[0] * (16 * config.n_antennas + 40 * config.n_codewords) * (count + n_estimated)
    check_memory(size, f"{count:,} environments", "Lower num_envs or n_subcarriers.")
    selected = blank_selection(config, count, n_estimated)
    return Episodes(
        by_user=np.zeros((count, *channel), complex),
        snr_db=np.full(count, config.snr_db, float),
        scales=selected.scales,
        gains=selected.gains,
        compressed=np.zeros((count, selected.gains[0].size), np.complex64),
        strength=np.zeros((count, config.n_codewords)),
        codewords=np.zeros((count, config.n_chains), np.int64),
        bits=np.zeros((count, config.n_chains), np.int64),
        log_powers=np.zeros((count * (interface.powers == "agent"), config.n_users)),
        repaired=np.zeros(count, bool),
        results=Results.blank(count, config.n_users, config.n_user_antennas),
        noise=selected.noise,
        estimates=np.zeros((n_estimated, *channel), complex),
        true_gains=selected.true_gains,
        errors=np.zeros((count, config.n_users)),
        weights=np.zeros((count, 0)),
    )


def blank_side_results(interface: Interface, count: int) -> SideResults | None:
    config = interface.config
    described = count * (interface.observation == "features" or bool(interface.candidates))
    if not (described or interface.reward == "relative"):
        return None
    referred = count * (interface.reward == "relative" and config.objective is None)
    features = np.zeros((described, config.n_codewords, len(FEATURES)), np.float32)
    return SideResults(features, np.ones(referred), ranked_even_bits(config), usual_excess(config))


def drawing_of(
    source: ProblemSource, streams: Sequence[np.random.Generator], draws_snr: bool
) -> Drawing:
    config = source.config
    return Drawing(
        handles(streams),
        config.n_paths if source.uses_paper_model else 0,
        config.n_user_antennas,
        config.min_distance,
        config.cell_radius,
        config.shadowing_db,
        np.array((draws_snr and source.snr_range) or (), float),
        *selection_of(config),
        band_of(config),
        oblique_of(config),
        error_of(config),
    )
