# envoy -c envoy.yaml
static_resources:
  listeners:
    - address:
        socket_address: { address: 127.0.0.1, port_value: 8080 }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: prometheus
                # At the edge: a client's `X-Forwarded-For` and `X-Forwarded-Proto` are not believed.
                use_remote_address: true
                route_config:
                  virtual_hosts:
                    - name: prometheus
                      domains: ["*"]
                      routes:
                        - match: { prefix: / }
                          route: { cluster: prometheus, timeout: 60s }
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      # With no answer, deny, and say that it is an outage.
                      failure_mode_allow: false
                      status_on_error: { code: ServiceUnavailable }
                      # The gateway can object only to headers that it is shown.
                      allowed_headers:
                        patterns:
                          - safe_regex: { regex: ".*" }
                      disallowed_headers:
                        patterns:
                          - exact: connection
                          - exact: upgrade
                      http_service:
                        server_uri: { uri: "http://scopegate", cluster: scopegate, timeout: 10s }
                        path_prefix: /check
                        authorization_response:
                          allowed_upstream_headers:
                            patterns:
                              - exact: x-forwarded-user
                              - exact: x-forwarded-groups
                              - exact: x-forwarded-source
                              - exact: x-request-id
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: scopegate
      load_assignment:
        cluster_name: scopegate
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 9000 } } }
    - name: prometheus
      load_assignment:
        cluster_name: prometheus
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 9090 } } }
