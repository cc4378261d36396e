FROM rust:1-bookworm AS build
WORKDIR /source
COPY . .
# With an explicit target, the flag for static linking spares build scripts and macros.
RUN target=$(rustc --print host-tuple) \
 && RUSTFLAGS="-C target-feature=+crt-static" cargo build --release --locked --target "$target" \
      -p causalmesh -p causalmesh-node -p causalmesh-operator \
 && mkdir /out \
 && cp "target/$target/release/causalmesh" "target/$target/release/causalmesh-node" \
      "target/$target/release/causalmesh-operator" /etc/ssl/certs/ca-certificates.crt /out

# To use static programs that are already built: --build-context programs=FOLDER
FROM scratch AS programs
COPY --from=build /out/ /

FROM scratch
COPY --from=programs /causalmesh /causalmesh-node /causalmesh-operator /usr/local/bin/
COPY --from=programs /ca-certificates.crt /etc/ssl/certs/
LABEL org.opencontainers.image.title="CausalMesh" org.opencontainers.image.licenses="Apache-2.0"
ENV PATH=/usr/local/bin
USER 65532:65532
CMD ["causalmesh", "--help"]
