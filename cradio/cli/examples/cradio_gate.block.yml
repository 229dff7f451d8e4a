id: cradio_gate
label: cradio Gate
category: '[cradio]'
flags: [python, throttle]

parameters:
- {id: host, label: Broker Host, dtype: string, default: 127.0.0.1}
- {id: port, label: Broker Port, dtype: int, default: '1883', hide: part}
- {id: topic, label: Node Topic, dtype: string, default: cradio/lab}
- {id: link, label: Link, dtype: string, default: ab}
- {id: radio, label: Radio, dtype: string, default: other}
- {id: sample_rate, label: Sample Rate, dtype: real, default: samp_rate}
- {id: bitrate, label: Bitrate, dtype: real, default: '64e3'}
- {id: overhead_bytes, label: Overhead (bytes), dtype: int, default: '16'}
- {id: lag, label: Lag (s), dtype: real, default: '0.01', category: Timing}
- {id: settle, label: Settle (s), dtype: real, default: '0.002', category: Timing}
- {id: patience, label: Patience (s), dtype: real, default: '0.25', category: Timing}
- {id: same_clock, label: Same Clock, dtype: bool, default: 'True', category: Timing}
- {id: offset, label: Offset (Hz), dtype: real, default: '0', category: Tuning, hide: part}
- {id: lo_offset, label: LO Offset (Hz), dtype: real, default: '0', category: Tuning, hide: part}
- {id: usrp, label: USRP Sink ID, dtype: string, default: uhd_sink, category: Tuning, hide: part}

inputs:
- {domain: stream, dtype: complex, label: modulated}
- {domain: message, id: in}
- {domain: message, id: command}
- {domain: message, id: received, optional: true}

outputs:
- {domain: stream, dtype: complex, label: bursts}
- {domain: message, id: out}
- {domain: message, id: tune}

asserts:
- ${ radio in ('hackrf', 'pluto', 'uhd', 'other') }
- ${ bitrate > 0 and sample_rate > 0 }
- ${ min(overhead_bytes, lag, settle, patience) >= 0 }

templates:
  imports: import cradio_gate
  make: |-
    cradio_gate.Gate(
        host=${host}, port=${port}, topic=${topic}, link=${link},
        radio=${radio}, sample_rate=${sample_rate},
        bitrate=${bitrate}, overhead_bytes=${overhead_bytes},
        lag=${lag}, settle=${settle}, patience=${patience}, same_clock=${same_clock},
        offset=${offset}, lo_offset=${lo_offset},
        radio_time=lambda: getattr(self, ${usrp}).get_time_now().get_real_secs())

documentation: |-
  Transmits packets only under cradio's grants, and acknowledges them. Keep cradio_gate.py beside the flowgraph.

  Ports
  in: the packets to send, as PDUs. Up to 1,000 wait.
  command: cradio's retunes, from a ZMQ SUB Message Source.
  out: packets for your modulator, each with a four-byte number in front.
  modulated: the modulator's samples.
  bursts: the samples for the radio's sink, padded to whole driver buffers and tagged packet_len.
  tune: retunes for the radio's command port. Each waits for the last sample to leave.
  received: the packets that reached the far end, with their numbers.

  Parameters
  Broker Host, Broker Port: the MQTT broker. A login is read from the environment variables MQTT_USER and MQTT_PASSWORD.
  Node Topic: cradio/<node>, with the node of cradio's settings.
  Link: the name of one of its [[links]].
  Radio: hackrf, pluto, uhd, or other for a sink that sends a tagged burst at once. It sets the driver's buffer and delay.
  Sample Rate: the rate of both stream ports. It must be the radio's.
  Bitrate, Overhead: the modem's bits a second, and all the bytes that it adds to a packet. They must be exact.
  Lag: the most that your computer delays samples. It is allowed twice: for the modulator, and for the way to the driver.
  Settle: the time that both ends need after a retune.
  Patience: how long after its grant a packet counts as lost. Set 0 if nothing is connected to received.
  Same Clock: whether this host's clock agrees with cradio's. If not, grants are timed from their arrival, and late ones are shortened.
  Offset: gnuradio.offset of cradio's settings.
  LO Offset: for uhd, the LO offset that each retune keeps.
  USRP Sink ID: for uhd, the ID of the sink, whose clock times the bursts and retunes. Set its TSB tag name to packet_len.

file_format: 1
