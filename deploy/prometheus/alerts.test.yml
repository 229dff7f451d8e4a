# promtool test rules alerts.test.yml
#
# In each test the instance "bad" has the fault from minute 20 on and the others do not. The whole
# of ALERTS is compared, so an alert that fires for the wrong instance or fault fails too.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: daemon down
    interval: 1m
    input_series:
      - {series: 'up{job="cradio",instance="bad"}', values: 1+0x19 0+0x20}
      - {series: 'up{job="cradio",instance="restarted"}', values: 1+0x29 0 1+0x9}
      - {series: 'up{job="other",instance="other"}', values: 0+0x40}
    promql_expr_test:
      - &quiet_before {expr: &firing 'count by (alertname, instance) (ALERTS{alertstate="firing"})', eval_time: 19m, exp_samples: []}
      - expr: *firing
        eval_time: 30m
        exp_samples: [{labels: '{alertname="CradioDown",instance="bad"}', value: 1}]

  - name: slots stalled
    interval: 1m
    input_series:
      - {series: 'cradio_slots_total{instance="bad"}', values: 0+6000x19 120000+0x20}
      - {series: 'cradio_slots_total{instance="good"}', values: 0+6000x40}
      - {series: 'cradio_slots_total{instance="hourly"}', values: 1+0x40}
      - {series: 'cradio_slot_duration_seconds{instance="hourly"}', values: 3600+0x40}
    promql_expr_test:
      - *quiet_before
      - expr: *firing
        eval_time: 30m
        exp_samples: [{labels: '{alertname="CradioSlotsStalled",instance="bad"}', value: 1}]

  - name: source down, without the alerts that follow from it
    interval: 1m
    input_series:
      - {series: 'cradio_source_up{instance="bad"}', values: 1+0x19 0+0x20}
      - {series: 'cradio_slots_total{instance="bad"}', values: 0+6000x40}
      - {series: 'cradio_missed_slots_total{instance="bad",reason="source_down"}', values: 0+0x19 0+6000x20}
      - {series: 'cradio_throughput_bytes_total{instance="bad"}', values: 0+1000x19 20000+0x20}
      - {series: 'cradio_source_up{instance="good"}', values: 1+0x40}
    promql_expr_test:
      - *quiet_before
      - expr: *firing
        eval_time: 35m
        exp_samples: [{labels: '{alertname="CradioSourceDown",instance="bad"}', value: 1}]

  - name: many missed slots, over all reasons
    interval: 1m
    input_series:
      - {series: 'cradio_slots_total{instance="bad"}', values: 0+6000x40}
      - {series: 'cradio_missed_slots_total{instance="bad",reason="late"}', values: 0+0x19 0+900x20}
      - {series: 'cradio_missed_slots_total{instance="bad",reason="timeout"}', values: 0+0x19 0+900x20}
      - {series: 'cradio_slots_total{instance="good"}', values: 0+6000x40}
      - {series: 'cradio_missed_slots_total{instance="good",reason="late"}', values: 0+900x40}
    promql_expr_test:
      - *quiet_before
      - expr: *firing
        eval_time: 35m
        exp_samples: [{labels: '{alertname="CradioManyMissedSlots",instance="bad"}', value: 1}]

  - name: throughput collapsed, but not after a crash that set the counter back
    interval: 1m
    input_series:
      - {series: 'cradio_throughput_bytes_total{instance="bad"}', values: 0+1000x19 20000+100x20}
      - {series: 'cradio_throughput_bytes_total{instance="halved"}', values: 0+1000x19 20000+500x20}
      - {series: 'cradio_throughput_bytes_total{instance="crashed"}', values: 9000000+1000x9 9008900+1000x30}
    promql_expr_test:
      - *quiet_before
      - expr: *firing
        eval_time: 35m
        exp_samples: [{labels: '{alertname="CradioThroughputCollapsed",instance="bad"}', value: 1}]

  - name: every channel busy
    interval: 1m
    input_series:
      - {series: 'cradio_channel_selected_total{instance="bad",channel="a"}', values: 0+3000x40}
      - {series: 'cradio_channel_selected_total{instance="bad",channel="b"}', values: 0+3000x40}
      - {series: 'cradio_channel_idle_total{instance="bad",channel="a"}', values: 0+2000x19 40000+0x20}
      - {series: 'cradio_channel_idle_total{instance="bad",channel="b"}', values: 0+1x40}
      - {series: 'cradio_channel_selected_total{instance="good",channel="a"}', values: 0+3000x40}
      - {series: 'cradio_channel_selected_total{instance="good",channel="b"}', values: 0+3000x40}
      - {series: 'cradio_channel_idle_total{instance="good",channel="a"}', values: 0+0x40}
      - {series: 'cradio_channel_idle_total{instance="good",channel="b"}', values: 0+600x40}
      - {series: 'cradio_channel_selected_total{instance="unobserved",channel="a"}', values: 5+0x40}
      - {series: 'cradio_channel_idle_total{instance="unobserved",channel="a"}', values: 0+0x40}
    promql_expr_test:
      - *quiet_before
      - expr: *firing
        eval_time: 35m
        exp_samples: [{labels: '{alertname="CradioEveryChannelBusy",instance="bad"}', value: 1}]

  - name: checkpoint failing
    interval: 1m
    input_series:
      - {series: 'cradio_checkpoint_ok{instance="bad"}', values: 1+0x19 0+0x20}
      - {series: 'cradio_checkpoint_ok{instance="once"}', values: 1+0x29 0 1+0x9}
    promql_expr_test:
      - *quiet_before
      - expr: *firing
        eval_time: 30m
        exp_samples: [{labels: '{alertname="CradioCheckpointFailing",instance="bad"}', value: 1}]

  - name: decision log losing rows
    interval: 1m
    input_series:
      - {series: 'cradio_decision_log_dropped_rows_total{instance="bad"}', values: 0+0x19 10+10x20}
      - {series: 'cradio_decision_log_dropped_rows_total{instance="long ago"}', values: 70+0x40}
    promql_expr_test:
      - *quiet_before
      - expr: *firing
        eval_time: 30m
        exp_samples: [{labels: '{alertname="CradioDecisionLogLosingRows",instance="bad"}', value: 1}]

  - name: broker away
    interval: 1m
    input_series:
      - {series: 'cradio_mqtt_connected{instance="bad"}', values: 1+0x19 0+0x20}
      - {series: 'cradio_mqtt_connected{instance="good"}', values: 1+0x40}
    promql_expr_test:
      - *quiet_before
      - expr: *firing
        eval_time: 30m
        exp_samples: [{labels: '{alertname="CradioBrokerAway",instance="bad"}', value: 1}]

  - name: deaf
    interval: 1m
    input_series:
      - {series: 'cradio_deaf{instance="bad"}', values: 0+0x19 1+0x20}
      - {series: 'cradio_deaf{instance="good"}', values: 0+0x40}
    promql_expr_test:
      - *quiet_before
      - expr: *firing
        eval_time: 22m
        exp_samples: [{labels: '{alertname="CradioDeaf",instance="bad"}', value: 1}]

  - name: one silent channel
    interval: 1m
    input_series:
      - {series: 'cradio_channel_silent{instance="bad",channel="a"}', values: 0+0x19 1+0x20}
      - {series: 'cradio_channel_silent{instance="bad",channel="b"}', values: 0+0x40}
    promql_expr_test:
      - *quiet_before
      - expr: *firing
        eval_time: 30m
        exp_samples: [{labels: '{alertname="CradioChannelSilent",instance="bad"}', value: 1}]

  - name: a link without grants
    interval: 1m
    input_series:
      - {series: 'cradio_link_grants_total{instance="bad",link="ab"}', values: 0+100x19 2000+0x20}
      - {series: 'cradio_link_grants_total{instance="good",link="ab"}', values: 0+100x40}
      - {series: 'cradio_link_grants_total{instance="hourly",link="ab"}', values: 1+0x40}
      - {series: 'cradio_slot_duration_seconds{instance="hourly"}', values: 3600+0x40}
    promql_expr_test:
      - *quiet_before
      - expr: *firing
        eval_time: 35m
        exp_samples: [{labels: '{alertname="CradioLinkNotGranted",instance="bad"}', value: 1}]

  - name: a link that does not deliver
    interval: 1m
    input_series:
      - {series: 'cradio_link_sent_total{instance="bad",link="ab"}', values: 0+100x40}
      - {series: 'cradio_link_delivered_total{instance="bad",link="ab"}', values: 0+90x19 1800+10x20}
      - {series: 'cradio_link_sent_total{instance="good",link="ab"}', values: 0+100x40}
      - {series: 'cradio_link_delivered_total{instance="good",link="ab"}', values: 0+60x40}
    promql_expr_test:
      - *quiet_before
      - expr: *firing
        eval_time: 35m
        exp_samples: [{labels: '{alertname="CradioLinkNotDelivering",instance="bad"}', value: 1}]

  - name: a link that has stopped acknowledging, but not one that never did
    interval: 1m
    input_series:
      - {series: 'cradio_link_grants_total{instance="bad",link="ab"}', values: 0+100x40}
      - {series: 'cradio_link_sent_total{instance="bad",link="ab"}', values: 0+100x19 2000+0x20}
      - {series: 'cradio_link_grants_total{instance="never",link="ab"}', values: 0+100x40}
      - {series: 'cradio_link_sent_total{instance="never",link="ab"}', values: 0+0x40}
    promql_expr_test:
      - *quiet_before
      - expr: *firing
        eval_time: 35m
        exp_samples: [{labels: '{alertname="CradioLinkNotAcknowledging",instance="bad"}', value: 1}]

  - name: noise floor in doubt
    interval: 1m
    input_series:
      - {series: 'cradio_radio_floor_in_doubt{instance="bad"}', values: 0+0x19 1+0x20}
      - {series: 'cradio_radio_floor_in_doubt{instance="good"}', values: 0+0x40}
    promql_expr_test:
      - *quiet_before
      - expr: *firing
        eval_time: 30m
        exp_samples: [{labels: '{alertname="CradioNoiseFloorInDoubt",instance="bad"}', value: 1}]

  - name: waiting for earlier grants, without the alerts that follow from it
    interval: 1m
    input_series:
      - {series: 'cradio_held{instance="bad"}', values: 0+0x19 1+0x20}
      - {series: 'cradio_slots_total{instance="bad"}', values: 0+6000x19 120000+0x20}
      - {series: 'cradio_link_grants_total{instance="bad",link="ab"}', values: 0+100x19 2000+0x20}
      - {series: 'cradio_held{instance="good"}', values: 0+0x40}
    promql_expr_test:
      - *quiet_before
      - expr: *firing
        eval_time: 38m
        exp_samples: [{labels: '{alertname="CradioWaiting",instance="bad"}', value: 1}]

  - name: a required sensor is down, but not an optional one
    interval: 1m
    input_series:
      - {series: 'cradio_sensor_up{instance="bad",sensor="roof"}', values: 1+0x19 0+0x20}
      - {series: 'cradio_sensor_required{instance="bad",sensor="roof"}', values: 1+0x40}
      - {series: 'cradio_sensor_up{instance="good",sensor="roof"}', values: 0+0x40}
      - {series: 'cradio_sensor_required{instance="good",sensor="roof"}', values: 0+0x40}
    promql_expr_test:
      - *quiet_before
      - expr: *firing
        eval_time: 38m
        exp_samples: [{labels: '{alertname="CradioSensorDown",instance="bad"}', value: 1}]

  - name: sensors disagree
    interval: 1m
    input_series:
      - {series: 'cradio_sensor_observations_total{instance="bad",sensor="roof"}', values: 0+100x40}
      - {series: 'cradio_sensor_disagreements_total{instance="bad",sensor="roof"}', values: 0+0x19 0+90x20}
      - {series: 'cradio_sensor_observations_total{instance="good",sensor="roof"}', values: 0+100x40}
      - {series: 'cradio_sensor_disagreements_total{instance="good",sensor="roof"}', values: 0+10x40}
    promql_expr_test:
      - *quiet_before
      - expr: *firing
        eval_time: 38m
        exp_samples: [{labels: '{alertname="CradioSensorsDisagree",instance="bad"}', value: 1}]

  - name: a permit ends, while a link that has used up its duty cycle raises nothing
    interval: 1m
    input_series:
      - {series: 'cradio_rule_permit_left_seconds{instance="bad",rule="1"}', values: 87600-60x40}
      - {series: 'cradio_link_grants_total{instance="good",link="ab"}', values: 100+0x40}
      - {series: 'cradio_refused_grants_total{instance="good",why="duty_cycle"}', values: 0+6000x40}
    promql_expr_test:
      - *quiet_before
      - expr: *firing
        eval_time: 38m
        exp_samples: [{labels: '{alertname="CradioPermitEnding",instance="bad"}', value: 1}]

  - name: state file failing
    interval: 1m
    input_series:
      - {series: 'cradio_state_file_ok{instance="bad"}', values: 1+0x19 0+0x20}
      - {series: 'cradio_state_file_ok{instance="good"}', values: 1+0x40}
    promql_expr_test:
      - *quiet_before
      - expr: *firing
        eval_time: 38m
        exp_samples: [{labels: '{alertname="CradioStateFileFailing",instance="bad"}', value: 1}]
