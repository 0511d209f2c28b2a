"""The analogue link, in which the channel itself adds the devices' symbols up.

This is the system model of Sections II and III of arXiv:2501.17874. Shapes use its letters: K scheduled
devices, G groups, and L sites with N antennas each. B coherence blocks are computed at a time, for speed.
"""

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.exchange import Exchange, Reception
from flower_ota.channel.link.designer import BatchDesign, Designer
from flower_ota.channel.link.frame import BlockBatch, Frame
from flower_ota.channel.link.impairing import ImpairmentChain
from flower_ota.channel.link.tally import Tally
from flower_ota.channel.memory import JobMemory
from flower_ota.channel.receive.antennas import ReceiveHooks, transmit_per_antenna
from flower_ota.channel.sound.sounding import Sounding
from flower_ota.channel.transmit.transmission import Transmission, transmit_fast


def analogue_link(exchange: Exchange, sounding: Sounding, memory: JobMemory) -> Reception:
    """Let all scheduled devices send at once, and return each group's estimate of Σγν·s.

    Args:
        exchange: The devices' symbols and reports.
        sounding: The scheduled devices, with their pilots and the statistics of their channels.
        memory: What lasts from round to round: the privacy account, the gain feedback and hooks' state.
    """
    frame = Frame(exchange, sounding)  # It puts each symbol into a data slot of a coherence block.
    designer = Designer(exchange, sounding, frame, memory)
    impairments = ImpairmentChain(exchange, sounding, memory)
    tally = Tally(exchange, sounding, frame)

    for blocks in frame.coherence_blocks():
        # The true channels are h ~ CN(0, R). The receiver estimates them from the pilots.
        h_hat = blocks.channels.estimate(blocks.statistics)
        # From the estimates and the reports, it chooses the coefficients b and the combiners v.
        design = designer.choose(h_hat, blocks)
        # Device k sends x_k = b_k·s_k.
        x = transmit(frame, blocks, design, impairments)
        # Site l receives y_l = Σ_k h_kl·x_k + n_l, and group g's estimate is Σ_l v_glᴴ·y_l.
        sums = propagate_and_combine(x, blocks, design, impairments, sounding)
        # The sums are put into their slots, and the energy and the air time into the ledger.
        tally.add(blocks, design, x, sums)

    designer.learn_from(tally.device_gains, tally.has_sent)
    return tally.reception()


def transmit(
    frame: Frame, blocks: BlockBatch, design: BatchDesign, impairments: ImpairmentChain
) -> Transmission:
    """Return the signals x = b·s that the senders radiate in some blocks, with the h and v that they meet.

    The product is not formed unless an impairment, such as an amplifier, needs it.
    """
    senders = blocks.senders
    everyone_sends = len(senders) == design.b.shape[1]
    x = Transmission(
        h=blocks.channels.h if everyone_sends else blocks.channels.h[:, senders],
        b=design.b[:, senders],
        v=design.v[:, blocks.groups],
        symbols=[frame.symbols[sender][blocks.slots] for sender in senders],
        noise_power=blocks.statistics.noise_power,
        level=frame.scheme.level,
        is_complex=frame.is_packed,
        first_slot=blocks.slots.start,
        width=frame.block_slots,
    )
    return impairments.at_transmitters(x, senders)


def propagate_and_combine(
    x: Transmission, blocks: BlockBatch, design: BatchDesign, impairments: ImpairmentChain, sounding: Sounding
) -> AnyArray:
    """Return vᴴ(Σ_k h_k·x_k + n) for each group that sends in these blocks, (groups, slots).

    The symbols are real, so this is the real part, unless the scheme packs two entries into a symbol.
    """
    x = impairments.with_interference(x, blocks.statistics)
    hooks = ReceiveHooks(impair=impairments.at_antennas(blocks.senders), detect=design.detector)
    if sounding.scenario.radio.transmission == "fast" and hooks == ReceiveHooks():
        # Both steps are linear, so they are fused: (vᴴh·b)·s plus combined noise. No y is ever formed.
        return transmit_fast(x, blocks.noise_rng)
    return transmit_per_antenna(x, blocks.noise_rng, sounding.fronthaul, hooks)
