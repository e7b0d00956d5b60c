"""What a Command means for one device: whether it can be obeyed, and what it leaves open."""

from node_sdk import frames
from node_sdk.config import Config
from node_sdk.fixed import indices


def refusal(config: Config, available: int, command: frames.Command) -> int:
    """Return the bits that say why a Command cannot be obeyed, or 0."""
    region = config.region
    needs = wrong = 0
    if command.channel_mask:
        usable = command.channel_mask & available
        needs |= frames.CHANNELS if usable != available else 0
        wrong |= frames.CHANNELS if len(indices(usable)) < config.min_channels else 0
    if command.survey_rounds:
        needs |= frames.CHANNELS
    for dr in (command.dr, command.survey_dr):
        if dr is not None:
            needs |= frames.DATA_RATE
            wrong |= frames.DATA_RATE if region.sf_index(dr) < 0 else 0
    if command.sf_mask and not command.sf_mask & region.sfs_for(0):
        wrong |= frames.DATA_RATE
    if command.power_index is not None:
        needs |= frames.POWER
        wrong |= frames.POWER if command.power_index > region.max_power_index else 0
    if (command.nb_trans or 1) > 1:
        needs |= frames.NB_TRANS
    if command.mode != frames.CENTRALIZED and not config.controls & frames.DATA_RATE:
        wrong |= frames.MODE
    return wrong | needs & ~config.controls


def limits(config: Config, available: int, command: frames.Command) -> tuple[int, int, int, int]:
    """Return the masks of channels, SFs and power levels that are left, and the loss allowed."""
    channels = command.channel_mask & available
    if len(indices(channels)) < config.min_channels:
        channels = available
    sfs = config.region.sfs_for(0)
    if command.dr is not None:
        sfs = 1 << config.region.sf_index(command.dr)
    elif command.sf_mask:
        sfs &= command.sf_mask
    levels = (1 << len(config.dbm)) - 1
    if command.power_index is not None:
        levels = 1 << config.level(command.power_index)
    target = command.target_pdr
    return channels, sfs, levels, config.loss_steps if target is None else frames.loss_steps(target)
