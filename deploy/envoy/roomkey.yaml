# Envoy in front of a Jitsi site: asks roomkey before it passes on a request for a meeting's page.
# Set the realm in path_prefix and the three addresses, and add your TLS to the listener.

layered_runtime:
  layers:
    # The open routes' pattern is longer than Envoy takes by default.
    - name: static
      static_layer: {re2.max_program_size.error_level: 500}

static_resources:
  listeners:
    - address:
        socket_address: {address: 127.0.0.1, port_value: 10000}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: jitsi
                # Without these, /libs/../standup would take the open route and reach a meeting.
                normalize_path: true
                merge_slashes: true
                path_with_escaped_slashes_action: REJECT_REQUEST
                upgrade_configs:
                  - upgrade_type: websocket
                route_config:
                  virtual_hosts:
                    - name: jitsi
                      domains: ["*"]
                      routes:
                        # The welcome page, static files and signalling stay open.
                        - match:
                            safe_regex:
                              regex: "/|(/[^/]+)?/(\
                                (libs|css|static|images|fonts|lang|sounds|colibri-ws|conference-request|_api|_sign-in)/.*|\
                                http-bind|xmpp-websocket|_unlock|(config|external_api|pwa-worker)[.]js|manifest[.]json)"
                          route: {cluster: jitsi, timeout: 0s}
                          request_headers_to_remove: [x-auth-user-id, x-auth-user-name, x-auth-user-email]
                          typed_per_filter_config:
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              disabled: true
                        - match: {prefix: /}
                          route: {cluster: jitsi}
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      status_on_error: {code: ServiceUnavailable}
                      http_service:
                        server_uri: {uri: "http://roomkey", cluster: roomkey, timeout: 8s}
                        path_prefix: /v1/auth/meet.example.com
                        authorization_request:
                          # The visitor's own headers of these names are not passed on.
                          headers_to_add:
                            - {key: x-original-uri, value: "%REQ(:PATH)%"}
                            - {key: x-original-method, value: "%REQ(:METHOD)%"}
                        authorization_response:
                          # These replace whatever the visitor sent under the same names.
                          allowed_upstream_headers:
                            patterns:
                              - prefix: x-auth-user-
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: roomkey
      load_assignment:
        cluster_name: roomkey
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 8017}
    - name: jitsi
      load_assignment:
        cluster_name: jitsi
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 8000}
