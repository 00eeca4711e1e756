name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - name: The tag is the crate's version
        run: test "$GITHUB_REF_NAME" = "v$(cargo metadata --no-deps --format-version 1 | jq -r '.packages[0].version')"
      - run: .ci/run

  build:
    needs: check
    strategy:
      matrix:
        include:
          # The oldest runners, so that the command needs no newer C library than theirs.
          - { os: ubuntu-22.04, target: x86_64-unknown-linux-gnu }
          - { os: ubuntu-22.04-arm, target: aarch64-unknown-linux-gnu }
          - { os: macos-15-intel, target: x86_64-apple-darwin }
          - { os: macos-15, target: aarch64-apple-darwin }
    runs-on: ${{ matrix.os }}
    env:
      NAME: pg_arrow-${{ github.ref_name }}-${{ matrix.target }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Build the command
        run: |
          cargo install --locked --path . --root "$NAME" --no-track --target-dir "$RUNNER_TEMP/target"
          "$NAME/bin/pg_arrow" man "$NAME/share/man/man1"
          mkdir -p dist "$NAME/share/bash-completion/completions" "$NAME/share/zsh/site-functions" "$NAME/share/fish/vendor_completions.d"
          "$NAME/bin/pg_arrow" completions bash >"$NAME/share/bash-completion/completions/pg_arrow"
          "$NAME/bin/pg_arrow" completions zsh >"$NAME/share/zsh/site-functions/_pg_arrow"
          "$NAME/bin/pg_arrow" completions fish >"$NAME/share/fish/vendor_completions.d/pg_arrow.fish"
          cp README.md LICENSE "$NAME"
          tar -czf "dist/$NAME.tar.gz" "$NAME"
      - name: Build the wheel
        uses: PyO3/maturin-action@v1
        with:
          target: ${{ matrix.target }}
          manylinux: "2_28"
          args: --release --locked --out dist
      - name: Try the wheel
        run: |
          pip install dist/*.whl
          cd "$RUNNER_TEMP"
          test "$(pg_arrow --version)" = "pg_arrow ${GITHUB_REF_NAME#v}"
          python -c "import pg_arrow"
      - name: Build the source distribution
        if: matrix.target == 'x86_64-unknown-linux-gnu'
        uses: PyO3/maturin-action@v1
        with:
          command: sdist
          args: --out dist
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.target }}
          path: dist

  publish:
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          path: dist
          merge-multiple: true
      - run: cd dist && sha256sum -- * >../SHA256SUMS
      - run: gh release create "$GITHUB_REF_NAME" --repo "$GITHUB_REPOSITORY" --draft --generate-notes dist/* SHA256SUMS
        env:
          GH_TOKEN: ${{ github.token }}
