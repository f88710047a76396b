#!/bin/sh
# Appends simulated samples to both sides' files, RATE a second.
set -eu
set -- /samples/alice/alice.bin /samples/bob/bob.bin

# A crash between two writes leaves one file ahead, by samples that no one can have used.
touch "$@"
truncate --size "$(stat --format %s "$@" | sort -n | head -n 1)" "$@"

exec dyadkey simulate bits --follow --rate "$RATE" \
    --out /tmp --alice-out /samples/alice --bob-out /samples/bob
