# Stand-ins for two images that come from a registry.

# Its cargo compiles nothing: it checks that all the sources are there, and hands over the binary that the test built.
FROM debian:bookworm-slim AS rust
COPY roomkey inputs /prebuilt/
COPY cargo /usr/local/bin/

# Jitsi's Prosody image, as far as the override depends on it.
FROM trixie-with-prosody AS prosody
COPY prosody-plugins /prosody-plugins
COPY mod_tell.lua /prosody-plugins/
COPY start-prosody /usr/local/bin/
USER 1000
CMD ["start-prosody"]
