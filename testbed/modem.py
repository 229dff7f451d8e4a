"""A GMSK packet modem of GNU Radio's own blocks.

On the air: preamble (4 bytes), access code (4), the length twice (4), packet, CRC-32 (4), tail (1).
"""

from typing import Any, Final

import pmt
from gnuradio import analog, blocks, digital, filter, gr, pdu  # noqa: A004

from testbed.scene import BITRATE, SAMPLE_RATE

OVERHEAD_BYTES: Final = 17
_SAMPLES_A_BIT = SAMPLE_RATE // BITRATE
SAMPLES_A_BYTE: Final = 8 * _SAMPLES_A_BIT

_ACCESS_CODE = f"{0x1ACFFC1D:032b}"
_CRC32 = (32, 0x04C11DB7, 0xFFFFFFFF, 0xFFFFFFFF, True, True, False)
_LENGTH = "packet_len"
_DECIMATION = 4


class Transmitter(gr.hier_block2):
    """PDUs at `in` become bursts of samples, at the frequency last given to `tune`."""

    def __init__(self, sample_rate: float) -> None:
        gr.hier_block2.__init__(self, "transmitter", _streams(0), _streams(1))
        crc = digital.crc_append(*_CRC32)
        framer = digital.protocol_formatter_async(digital.header_format_default(_ACCESS_CODE, 0))
        header, body = (pdu.pdu_to_tagged_stream(gr.types.byte_t, _LENGTH) for _ in range(2))
        frame = blocks.tagged_stream_mux(gr.sizeof_char, _LENGTH)
        for place, part in enumerate([_repeated([0xAA] * 4), header, body, _repeated([0xAA])]):
            self.connect(part, (frame, place))
        modulator = digital.gmsk_mod(_SAMPLES_A_BIT, bt=0.5)
        # The translating filter shifts down, so between two conjugations it shifts up.
        shifter = filter.freq_xlating_fir_filter_ccf(1, [1.0], 0, sample_rate)
        self.connect(frame, modulator, blocks.conjugate_cc(), shifter, blocks.conjugate_cc(), self)

        self.message_port_register_hier_in("in")
        self.message_port_register_hier_in("tune")
        self.msg_connect(self, "in", crc, "in")
        self.msg_connect(crc, "out", framer, "in")
        self.msg_connect(framer, "header", header, "pdus")
        self.msg_connect(framer, "payload", body, "pdus")
        self.msg_connect(self, "tune", shifter, "freq")


class Receiver(gr.hier_block2):
    """Demodulates a channel at baseband. Packets that pass the CRC leave by `out`."""

    def __init__(self) -> None:
        gr.hier_block2.__init__(self, "receiver", _streams(1), _streams(0))
        taps = filter.firdes.low_pass(1, _SAMPLES_A_BIT, 0.7, 0.47)  # in units of the bit rate
        channel = filter.fir_filter_ccf(_DECIMATION, taps)
        channel.set_output_multiple(2048)  # fewer, larger pieces save CPU, and add 8 ms of delay
        per_bit = _SAMPLES_A_BIT // _DECIMATION
        discriminator = analog.quadrature_demod_cf(per_bit / 1.5708)
        # Noise between packets gives large frequency swings, which would disturb the bit clock.
        limiter = analog.rail_ff(-1, 1)
        clock = digital.symbol_sync_ff(digital.TED_GARDNER, per_bit, 0.12, 1.5, 1.0, 0.01, 1)
        slicer = digital.binary_slicer_fb()
        deframer = digital.correlate_access_code_bb_ts(_ACCESS_CODE, 2, _LENGTH)
        packer = blocks.repack_bits_bb(1, 8, _LENGTH, False, gr.GR_MSB_FIRST)
        packets = pdu.tagged_stream_to_pdu(gr.types.byte_t, _LENGTH)
        self.connect(self, channel, discriminator, limiter, clock, slicer)
        self.connect(slicer, deframer, packer, packets)
        crc = digital.crc_check(*_CRC32, discard_crc=True)

        self.message_port_register_hier_out("out")
        self.msg_connect(packets, "pdus", crc, "in")
        self.msg_connect(crc, "ok", self, "out")


def _streams(count: int) -> Any:
    return gr.io_signature(count, count, gr.sizeof_gr_complex * count)


def _repeated(data: list[int]) -> Any:
    length = gr.tag_utils.python_to_tag((0, pmt.intern(_LENGTH), pmt.from_long(len(data))))
    return blocks.vector_source_b(data, True, 1, [length])
