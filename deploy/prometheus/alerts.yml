# Alerts for daemons that are scraped as the job "cradio". alerts.test.yml tests them.
#
# After a crash the counters go back to the last checkpoint, which rate() takes for a restart from
# zero and so for a huge increase. Windows with a reset are therefore left out.
groups:
  - name: cradio
    rules:
      - record: cradio:throughput_bytes:rate5m
        expr: >-
          rate(cradio_throughput_bytes_total[5m])
          unless resets(cradio_throughput_bytes_total[5m]) > 0

      - alert: CradioDown
        expr: up{job="cradio"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The daemon does not answer scrapes.
          action: Read journalctl -u 'cradio*' on its host, and check [metrics] listen.

      - alert: CradioSlotsStalled
        expr: >-
          changes(cradio_slots_total[2m]) == 0
          unless (cradio_slot_duration_seconds > 60 or cradio_held == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The daemon answers, but plays no slots.
          action: Check the pipe or file that it replays, then restart it.

      - alert: CradioSourceDown
        expr: cradio_source_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The radio, the broker or the sensors are away, so every slot is missed.
          action: Check the cable, rtl_tcp, the broker or the sensors; cradio reconnects by itself.

      - alert: CradioDeaf
        expr: cradio_deaf == 1
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: No slot is observed, so the node holds its channels and grants nothing.
          action: Look at the reason for the missed slots, on the dashboard or in the log.

      - alert: CradioNoiseFloorInDoubt
        expr: cradio_radio_floor_in_doubt == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A whole band has risen, and reads busy since that may be a transmitter.
          action: If it is only noise or gain, run cradio ctl CONFIG recalibrate.

      - alert: CradioChannelSilent
        expr: cradio_channel_silent == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A channel is not heard, and the node goes on without it.
          action: Check the sensor that covers this channel.

      - alert: CradioWaiting
        expr: cradio_held == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The node grants nothing, as it cannot rule out earlier grants or a twin.
          action: Read /readyz or cradio ctl CONFIG status for the cause and the end of the wait.

      - alert: CradioSensorDown
        expr: cradio_sensor_up == 0 and cradio_sensor_required == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A required sensor gives nothing usable, so its channels get no grant.
          action: Check that sensor; cradio ctl CONFIG status says whether it lags or is mistuned.

      - alert: CradioSensorsDisagree
        expr: >-
          rate(cradio_sensor_disagreements_total[10m])
          / rate(cradio_sensor_observations_total[10m]) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Another sensor contradicts over a quarter of this one's observations.
          action: Compare their thresholds and antennas; a sensor that is always busy stops all grants.

      - alert: CradioPermitEnding
        expr: cradio_rule_permit_left_seconds < 86400
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A rule's permit ends within a day, or has ended.
          action: Renew the permit, set the rule's until, and reload.

      - alert: CradioStateFileFailing
        expr: cradio_state_file_ok == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The state file cannot be written, which stops the grants that it must cover.
          action: Free some disk space, or correct the permissions of its folder.

      - alert: CradioLinkNotGranted
        expr: >-
          changes(cradio_link_grants_total[5m]) == 0
          unless ignoring (link)
          (cradio_source_up == 0 or cradio_held == 1 or cradio_slot_duration_seconds > 10)
          unless ignoring (why, link) rate(cradio_refused_grants_total{why="duty_cycle"}[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A link gets no grant to send.
          action: Look at the refused grants on the dashboard; if they are late, lengthen the slot.

      - alert: CradioLinkNotDelivering
        expr: >-
          rate(cradio_link_delivered_total[5m]) / rate(cradio_link_sent_total[5m]) < 0.5
          unless resets(cradio_link_sent_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A link delivers under half of what it sends, wherever it goes.
          action: Check that its receiver follows its channel, and what that receiver hears.

      - alert: CradioLinkNotAcknowledging
        expr: >-
          changes(cradio_link_sent_total[10m]) == 0 and cradio_link_sent_total > 0
          and changes(cradio_link_grants_total[10m]) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A link is granted slots, but no longer acknowledges any.
          action: Check its transmitter, and the rejected MQTT messages.

      - alert: CradioManyMissedSlots
        expr: >-
          sum without (reason) (rate(cradio_missed_slots_total[5m]))
          / rate(cradio_slots_total[5m]) > 0.2
          unless resets(cradio_slots_total[5m]) > 0
          unless cradio_source_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over a fifth of the slots are missed.
          action: Look at the reason on the dashboard; for late, timeout or retuning, lengthen the slot.

      - alert: CradioThroughputCollapsed
        expr: >-
          cradio:throughput_bytes:rate5m
          < 0.25 * avg_over_time(cradio:throughput_bytes:rate5m[6h] offset 10m)
          unless cradio_source_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Throughput is under a quarter of its mean over the last six hours.
          action: Look for a new transmitter on the channel in use, and for missed slots.

      # The daemon learns only of the channels that it tries.
      - alert: CradioEveryChannelBusy
        expr: >-
          sum without (channel) (rate(cradio_channel_idle_total[5m]))
          / sum without (channel) (rate(cradio_channel_selected_total[5m])) < 0.01
          unless resets(cradio_slots_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Every channel that is tried is busy.
          action: Compare the levels with the threshold; lower the gain if the radio clips.

      - alert: CradioCheckpointFailing
        expr: cradio_checkpoint_ok == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The checkpoint cannot be written, so a restart would lose what was learned.
          action: Free some disk space, or correct the permissions of the state directory.

      - alert: CradioDecisionLogLosingRows
        expr: increase(cradio_decision_log_dropped_rows_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Rows are missing from the decision log.
          action: Free some disk space, or move the log to a faster disk.

      - alert: CradioBrokerAway
        expr: cradio_mqtt_connected == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Decisions are not reaching the MQTT broker.
          action: Check the broker; the daemon's log names refused credentials and certificates.
