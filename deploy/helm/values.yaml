# Values for jitsi-contrib/jitsi-helm 3.4.0 or later, on top of those of a site that takes tokens.
# Replace the image with yours, and "myjitsi-jitsi-meet" with the prefix of your release's objects.
prosody:
  # The revocations live on Prosody's volume. Without this they end with the pod.
  persistence:
    enabled: true

  extraInitContainers:
    # Writes the shim that matches the image, and exits.
    - name: roomkey-shim
      image: &image registry.example.com/roomkey:0.2.0
      args: [shim, /shim]
      securityContext: &confined
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
        readOnlyRootFilesystem: true
        runAsGroup: 1000
        runAsNonRoot: true
        runAsUser: 1000
        seccompProfile: {type: RuntimeDefault}
      volumeMounts:
        - {name: roomkey-shim, mountPath: /shim}

    # With this restartPolicy it is a sidecar, which starts before Prosody and stops after it.
    - name: roomkey
      image: *image
      restartPolicy: Always
      securityContext: *confined
      # The variables that Prosody gets, in the same order.
      envFrom:
        - secretRef: {name: myjitsi-jitsi-meet-prosody-secret, optional: true}
        - configMapRef: {name: myjitsi-jitsi-meet-common}
        - configMapRef: {name: myjitsi-jitsi-meet-prosody}
      env:
        # The API stays inside the pod, where the shim looks for it. Probes come from outside, to the public listener.
        - {name: ROOMKEY_LISTEN, value: "127.0.0.1:8017"}
        - {name: ROOMKEY_KEYS_LISTEN, value: "0.0.0.0:8018"}
        # For more than one shard:
        # - name: ROOMKEY_REDIS_URL
        #   valueFrom: {secretKeyRef: {name: roomkey-redis, key: url}}
      startupProbe:
        httpGet: {path: /healthz, port: 8018}
        periodSeconds: 1
        failureThreshold: 60
      livenessProbe:
        httpGet: {path: /healthz, port: 8018}
      readinessProbe:
        httpGet: {path: /readyz, port: 8018}
      volumeMounts:
        - {name: prosody-data, mountPath: /data, subPath: roomkey}

  extraVolumes:
    - {name: roomkey-shim, emptyDir: {}}

  # The same places as in the Docker override, which says why.
  extraVolumeMounts:
    - {name: roomkey-shim, mountPath: /prosody-plugins-custom/share/lua/5.4, readOnly: true}
    - {name: roomkey-shim, mountPath: /prosody-plugins-custom/mod_auth_token, readOnly: true}
    - {name: roomkey-shim, mountPath: /prosody-plugins-custom/mod_token_verification, readOnly: true}
