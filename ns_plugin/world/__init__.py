"""A LoRaWAN network with no I/O and no cryptography, shared by the simulator and the virtual network.

One uplink, with times in seconds from the start of the run:

    frame = device.new_frame(payload_size)
    while device.repeats_left:
        packet = air.send(index, now, *device.transmit())
        receptions = air.receive(packet)            # once all that starts before packet.end is sent
        if receptions and not session.is_repeat(frame):
            reply = session.uplink(frame, max(r.snr for r in receptions), packet.end)
            sent = reply and gateways.send(packet, receptions, reply.size)
            if sent and sent.heard:
                device.hear(sent.airtime_s, reply.request, reply.channels_hz)
"""
