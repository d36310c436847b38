version: "2"

run:
  tests: true
  timeout: 10m
  build-tags: [hosts, platforms, vm]

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - gochecknoinits
    - intrange
    - misspell
    - nolintlint
    - revive
    - unconvert
    - usestdlibvars
  settings:
    # Imports run one way; docs/architecture.md has the picture.
    depguard:
      rules:
        below-the-program:
          files: ["$all", "!**/cmd/**", "!**/internal/app/**", "!**/internal/dev/**", "!**/e2e/**", "!**/docker/**"]
          deny:
            - pkg: tun2proxy/internal/app
        below-the-public-packages:
          files: ["**/internal/budget/**", "**/internal/conf/**", "**/internal/eventloop/**", "**/internal/fastpath/**", "**/internal/monitor/**", "**/internal/parallel/**", "**/internal/platform/**", "**/internal/textfile/**", "!$test"]
          deny:
            - pkg: tun2proxy/config
            - pkg: tun2proxy/proxy
            - pkg: tun2proxy/stack
            - pkg: tun2proxy/tun
        stack:
          files: ["**/stack/**", "!$test"]
          deny:
            - pkg: tun2proxy/config
            - pkg: tun2proxy/proxy
            - pkg: tun2proxy/tun
        router:
          files: ["**/proxy/internal/router/**", "**/proxy/internal/dns/**", "**/proxy/internal/relay/**"]
          deny:
            - pkg: tun2proxy/proxy/internal/inbound
        outbound:
          files: ["**/proxy/internal/outbound/**"]
          deny:
            - pkg: tun2proxy/proxy/internal/inbound
            - pkg: tun2proxy/proxy/internal/router
            - pkg: tun2proxy/proxy/internal/relay
        underlay:
          files: ["**/proxy/internal/underlay/**"]
          deny:
            - pkg: tun2proxy/proxy/internal/inbound
            - pkg: tun2proxy/proxy/internal/router
            - pkg: tun2proxy/proxy/internal/relay
            - pkg: tun2proxy/proxy/internal/dns
            - pkg: tun2proxy/proxy/internal/outbound/
    misspell:
      ignore-rules: [ect] # a code point of RFC 3168
    staticcheck:
      # The defaults, less QF1008: naming an embedded field often says more than leaving it out.
      checks: [all, -ST1000, -ST1003, -ST1016, -ST1020, -ST1021, -ST1022, -QF1008]
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets:
      - std-error-handling

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
