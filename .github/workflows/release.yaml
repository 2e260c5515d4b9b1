# Builds and tries the files of a release. They stay with the run: nothing is published.
name: release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  release:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    container:
      # Debian 12 sets the oldest C library on which the binary runs.
      image: rust:1.95-bookworm
      # For podman, and for the namespaces of the check.
      options: --privileged
    steps:
      - uses: actions/checkout@3d3c42e5aac5ba805825da76410c181273ba90b1 # v7.0.1
        with:
          persist-credentials: false

      - uses: mamba-org/setup-micromamba@d7c9bd84e824b79d2af72a2d4196c7f4300d3476 # v3.0.0
        with:
          micromamba-version: 2.9.0-0
          micromamba-binary-path: /usr/local/bin/micromamba
          init-shell: none
          generate-run-shell: false

      - name: Compare the tag with the version
        if: github.ref_type == 'tag'
        run: test "$GITHUB_REF_NAME" = "v$(cargo pkgid | sed 's/.*[#@]//')"

      - name: Check advisories, licences and sources
        run: |
          git config --global --add safe.directory "$GITHUB_WORKSPACE"
          .ci/lint-crates --advisories

      - name: Update the packages that go into the image
        run: apt-get update -qq && apt-get install -qq -y --only-upgrade ca-certificates libc6 libgcc-s1

      - run: deploy/release/build --out target/artifacts

      - run: .ci/release-check target/artifacts

      - uses: actions/upload-artifact@bbbca2ddaa5d8feaa63e36b76fdaad77386f024f # v7.0.0
        with:
          name: release
          path: target/artifacts
          if-no-files-found: error
