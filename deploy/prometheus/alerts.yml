# Sample rules, for a scrape job named roomkey.
groups:
  - name: roomkey
    rules:
      - alert: RoomkeyDown
        expr: up{job="roomkey"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "roomkey on {{ $labels.instance }} is down, so token logins are refused"
      - alert: RoomkeyCannotDecide
        expr: sum by (instance, realm, code) (rate(roomkey_verdicts_total{code=~".*_unavailable"}[5m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Logins to {{ $labels.realm }} fail with {{ $labels.code }}"
      - alert: RoomkeyStaleKeys
        expr: roomkey_stale_keys > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.source }} is out of reach; its keys stop working after key_stale_seconds"
      - alert: RoomkeyStoreDown
        expr: roomkey_store_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot read or write its store; /readyz and doctor say why"
      - alert: RoomkeyMayMissRevocations
        expr: roomkey_store_current == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot tell whether it holds every revocation"
      - alert: RoomkeyStoreLostEntries
        expr: increase(roomkey_store_repairs_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} put back entries that {{ $labels.place }} lacked: a fail-over, an eviction or a restore"
      - alert: RoomkeyClockStepped
        expr: roomkey_clock_ok == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The clock of {{ $labels.instance }} has stepped by over 12 hours, or roomkey was stopped that long"
      - alert: RoomkeyReloadRefused
        expr: roomkey_config_ok == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new configuration, and may not survive a restart"
      - alert: RoomkeySignInUnavailable
        expr: sum by (instance, realm, outcome) (rate(roomkey_sign_ins_total{outcome=~".*_unavailable|internal_error"}[5m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "People cannot sign in to {{ $labels.realm }}: {{ $labels.outcome }}; the inspector shows why"
      - alert: RoomkeyMostTokensRefused
        expr: >
          sum by (realm) (rate(roomkey_verdicts_total{realm!="", code!="allowed"}[10m]))
            > 0.1 + sum by (realm) (rate(roomkey_verdicts_total{code="allowed"}[10m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.realm }} refuses more tokens than it allows; the inspector shows why"
