#!/usr/bin/env bash
# Installs otel-tui, which is the OpenTelemetry Collector's OTLP receiver with a screen, and tmux to read that screen.
set -euo pipefail
# shellcheck source=tests/real/common.sh
. "$(dirname "$0")/common.sh"

conda otel otel-tui=0.7.1 tmux
