#!/usr/bin/env bash
# Runs the commands of docs/deploy.md on machines made of namespaces, tries the ACLs, cuts Bob's
# link while keys are being agreed, and compares all keys. It changes nothing outside its own
# temporary folder. systemd and SSH are stood in for, so the units' sandbox is not tested.
#
#   sudo benchmarks/two_hosts.sh [SECONDS_CUT]
#
# Needs Debian with mosquitto, mosquitto-clients, python3-venv, iproute2, jq and git, and an index
# for pip.
set -euo pipefail

cut_seconds=${1:-60}
[[ $cut_seconds =~ ^[1-9][0-9]*$ ]] || { echo "usage: $0 [SECONDS_CUT]" >&2; exit 2; }
((EUID == 0)) || { echo "error: making namespaces needs root" >&2; exit 2; }
project=$(realpath "$(dirname "$0")/..")
work=$(mktemp -d)
export work pair=plant1 PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
home=/var/lib/dyadkey/$pair
declare -A init # each machine's first process: all its others end with it

clean_up() {
    local status=$?
    ((status == 0)) || tail -n 20 "$work"/*.log >&2 || true
    kill -KILL "${init[@]}" 2>/dev/null || true
    wait
    rm -rf "$work"
}
trap clean_up EXIT

fail() { echo "FAILED: $*" >&2; exit 1; }

# wait_for SECONDS COMMAND...
wait_for() {
    local deadline=$((SECONDS + $1))
    until "${@:2}"; do
        ((SECONDS < deadline)) || fail "timed out on: ${*:2}"
        sleep 0.2
    done
}

# --- Machines

# on MACHINE COMMAND...
on() {
    role=$1 nsenter --target "${init[$1]}" --mount --net --pid env -C "$work/$1/root" "${@:2}"
}

# boot MACHINE [UNSHARE_FLAG]. Machines booted after `image` see what was installed on it.
boot() {
    local machine=$1 folder lower
    mkdir -p "$work/$machine"/{root,srv}
    cp -r "$work/clone" "$work/$machine/root/dyadkey"
    unshare --mount --pid --fork --mount-proc "${@:2}" sleep infinity 2>/dev/null &
    wait_for 10 pgrep -x -P $! sleep >"$work/pid"
    init[$machine]=$(<"$work/pid")
    for folder in /etc /opt /usr/local /var/cache /var/lib /var/log; do
        mkdir -p "$work/$machine"/{upper,scratch}$folder
        lower=$folder
        [[ $machine == image ]] || lower=$work/image/upper$folder:$folder
        on "$machine" mount -n -t overlay overlay $folder -o \
            "lowerdir=$lower,upperdir=$work/$machine/upper$folder,workdir=$work/$machine/scratch$folder"
    done
    on "$machine" mount -n --bind "$work/$machine/srv" /srv
    [[ $machine == image ]] || on "$machine" mount -n -t tmpfs -o mode=755 tmpfs /run
}

# plug MACHINE ADDRESS, into the broker's bridge.
plug() {
    ip link add "$1" netns "${init[broker]}" type veth peer name eth0 netns "${init[$1]}"
    on broker ip link set "$1" master switch up
    on "$1" sh -ec "ip address add $2/24 dev eth0; ip link set eth0 up; ip link set lo up"
}

# --- Stand-ins, for the page's commands

scp() {
    [[ $1 != -* ]] || shift
    [[ $2 =~ ^root@([a-z]+)\.example:(.*)$ ]]
    cp -rp "$1" "$work/${BASH_REMATCH[1]}/root/${BASH_REMATCH[2]}"
}

systemctl() {
    case $* in
    "restart mosquitto")
        install -d -o mosquitto /run/mosquitto /var/log/mosquitto
        mosquitto -d -c /etc/mosquitto/mosquitto.conf
        ;;
    "reload mosquitto") kill -HUP "$(</run/mosquitto/mosquitto.pid)" ;;
    "enable --now "*) start_unit "${3%@*}" "${3#*@}" ;;
    *) return 1 ;;
    esac
    sleep 3
}

# start_unit PREFIX INSTANCE: with the unit's own command, user, folders and environment.
start_unit() {
    local name value user command variables=() folders=()
    while IFS='=' read -r name value; do
        case $name in
        User) user=$value ;;
        ExecStart) read -ra command <<<"$value" ;;
        Environment) variables+=("$value") ;;
        EnvironmentFile) mapfile -t -O ${#variables[@]} variables <"$value" ;;
        StateDirectory) folders+=("/var/lib/$value") ;;
        CacheDirectory) folders+=("/var/cache/$value") ;;
        esac
    done < <(sed -z "s/\\\\\n//g; s/%i/$2/g; s/%j/${1##*-}/g" "/etc/systemd/system/$1@.service")
    install -d -m 700 -o "$user" "${folders[@]}"
    setpriv --reuid "$user" --regid "$user" --clear-groups --no-new-privs \
        env -i -C / "${variables[@]}" "${command[@]}" &>"$work/$1.log" </dev/null &
}
export -f scp systemctl start_unit

# follow HEADING: runs that section's blocks, each where its first line says.
follow() {
    local block machine machines
    echo "== $1 ($pair)"
    rm -f "$work"/block-*
    awk -v heading="## $1" -v prefix="$work/block-" '
        /^## / { inside = $0 == heading }
        /^```/ { file = inside && $0 == "```sh" ? prefix (++count) : ""; next }
        file { print >file }' "$project/docs/deploy.md"
    for block in "$work"/block-*; do
        case $(head -n 1 "$block") in
        "# On every machine") machines=(image) ;;
        "# On your workstation") machines=(workstation) ;;
        "# On the broker") machines=(broker) ;;
        "# On both hosts") machines=(alice bob) ;;
        "# On Alice's host") machines=(alice) ;;
        "# On Bob's host") machines=(bob) ;;
        *) fail "'$1' has no block that says where it runs" ;;
        esac
        for machine in "${machines[@]}"; do
            (umask 077 && on "$machine" bash -euo pipefail "$block") &>>"$work/page.log" ||
                fail "a block of '$1', on $machine"
        done
    done
}

# --- Measurements

as_service() { on "$1" runuser -u dyadkey -- dyadkey "${@:2}"; }
status() { as_service "$1" status $home --json | jq -r ".$2"; }
agreed_over() { (($(status alice keys_agreed) > $1 && $(status bob keys_agreed) > $1)); }
is_idle() { [[ $(status alice state) == "waiting for samples" ]]; }

is_settled() {
    local before
    is_idle && before=$(status alice keys_agreed) && sleep 3 && is_idle &&
        (($(status alice keys_agreed) == before && $(status bob keys_agreed) == before))
}

# client sub|pub FOLDER_OF_CERTIFICATE ARGUMENT... Only MQTT 5 reports a denied publish.
client() {
    on workstation "mosquitto_$1" -V 5 -h broker.example -p 8883 -q 1 --cafile ca/ca.pem \
        --cert "$2/broker-client.pem" --key "$2/broker-client.key" "${@:3}" 2>&1
}

is_refused() { [[ $("$@" 2>&1) =~ [Nn]ot\ authori[sz]ed ]]; }

try_acls() {
    local auditor=$work/broker/upper/etc/dyadkey/$pair listeners=() who side
    client sub "$auditor" -t '#' -F %t -W 10 >"$work/auditor.heard" &
    listeners+=($!)
    client sub plant2/auditor -t '#' -t "dyadkey/$pair/+" -F %t -W 10 >"$work/other.heard" &
    listeners+=($!)
    client sub plant2/alice -t "dyadkey/$pair/bob" -F %t -W 10 >>"$work/other-alice.heard" &
    listeners+=($!)
    sleep 2
    client pub plant2/alice -t dyadkey/plant2/alice -m control
    for who in plant2/alice "$auditor"; do
        for side in alice bob; do
            is_refused client pub "$who" -t "dyadkey/$pair/$side" -m foreign ||
                fail "$who may write $side's topic"
        done
    done
    is_refused on workstation mosquitto_pub -h broker.example -p 8884 --cafile ca/ca.pem \
        -t "dyadkey/$pair/bob" -m foreign || fail "the broker admits anonymous clients"
    wait "${listeners[@]}" || true # they end by timing out
    grep -q plant2/alice "$work/other.heard" || fail "the other pair cannot use its own topic"
    ! grep -q "$pair" "$work"/other*.heard || fail "the other pair can read this pair's topics"
    ! grep -q plant2 "$work/auditor.heard" || fail "the auditor can read the other pair's topics"
    heard=$(grep -c "$pair" "$work/auditor.heard") || fail "the auditor heard nothing"
}

# compare FROM TO: takes all of one side's keys, and fetches them by ID on the other.
compare() {
    as_service "$1" take $home --all >"$work/$1.taken"
    jq -r '.keys[].key_ID' "$work/$1.taken" | as_service "$2" take $home --id - >"$work/$2.fetched"
    cmp -s "$work/$1.taken" "$work/$2.fetched" || fail "$1's keys differ from $2's"
}

# --- The run

mkdir "$work/clone"
git -C "$project" ls-files -z | tar -C "$project" -c --null -T - | tar -C "$work/clone" -x
boot image
follow Install
on image sh -c 'echo 192.0.2.1 broker.example >>/etc/hosts'
kill -KILL "${init[image]}"
wait
unset 'init[image]'

for machine in broker workstation alice bob; do boot $machine --net; done
on broker sh -ec 'ip link add switch type bridge; ip address add 192.0.2.1/24 dev switch
    ip link set switch up; ip link set lo up'
plug workstation 192.0.2.2
plug alice 192.0.2.3
plug bob 192.0.2.4

for section in "Set up the broker" Pair "Move the homes" Start; do follow "$section"; done
wait_for 300 agreed_over 0
follow "The first key"
cmp "$work"/{alice,bob}/root/key.json || fail "the first keys differ"
for side in alice bob; do
    [[ -z $(on $side find $home -perm /077) ]] || fail "$side's home is open to others"
done

pair=plant2 follow Pair
echo "== ACLs"
# shellcheck disable=SC2016 # the PID is that of the machine's own namespace
on workstation sh -c 'echo $$ >sensor.pid; exec "$@"' sh dyadkey simulate bits --follow \
    --rate 200000 --out sensor --alice-out "$work/alice/srv/samples/$pair" \
    --bob-out "$work/bob/srv/samples/$pair" &>"$work/sensor.log" &
sensor=$!
wait_for 120 is_idle
wait_for 120 agreed_over "$(status alice keys_agreed)"
try_acls

echo "== Cutting Bob's link for $cut_seconds s"
on broker ip link set bob nomaster # packets vanish, and neither end is told
sleep "$cut_seconds"
stalled=$(status alice keys_agreed)
states="Alice '$(status alice state)', Bob '$(status bob state)'"
on broker ip link set bob master switch
healed=$(date +%s.%N)
wait_for 180 agreed_over "$stalled"
resumed=$(jq -n "(now - $healed) * 10 | round / 10")

sleep 10
on workstation bash -c "kill $(<"$work/workstation/root/sensor.pid")"
wait $sensor
wait_for 180 is_settled
compare alice bob
compare bob alice
agreed=$(status alice keys_agreed)
distinct=$(jq -r '.keys[].key' "$work"/*.taken "$work/alice/root/key.json" | sort -u | wc -l)
((distinct == agreed)) || fail "$agreed keys were agreed, but $distinct came out"
cat "$work"/*.taken >"$work/keys.json"
on broker dyadkey audit "/var/lib/dyadkey-audit/$pair/eve.jsonl" --keys "$work/keys.json" \
    &>"$work/audit.log" || fail "the audit"

cat <<END

messages read in 10 s    $heard by the pair's auditor, 0 by another pair
foreign writes           all refused
at the end of the cut    $stalled keys; $states
seconds to resume        $resumed
keys                     $agreed, from $(status alice samples_used) samples: all equal, none repeated
audit, with the keys     pass
END
