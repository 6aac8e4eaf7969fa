#!/usr/bin/env bash
# cores.sh ROOT ONLINE: writes, under ROOT, the system files of a six-core Orin with its first ONLINE cores switched on.
set -euo pipefail
root=$1 online=$2 cpu=$1/sys/devices/system/cpu
rm -rf "$cpu"
mkdir -p "$cpu" "$root/proc"
echo 255 >"$cpu/kernel_max"
echo 0-5 | tee "$cpu/possible" >"$cpu/present"
echo "0-$((online - 1))" >"$cpu/online"
for ((core = 0; core < online; core++)); do
    topology=$cpu/cpu$core/topology
    mkdir -p "$topology" "$cpu/cpu$core/regs/identification"
    echo 0x00000000410fd421 >"$cpu/cpu$core/regs/identification/midr_el1"
    echo $core | tee "$topology/thread_siblings_list" "$topology/core_cpus_list" >"$topology/core_id"
    echo 0 >"$topology/physical_package_id"
    cp "$cpu/online" "$topology/core_siblings_list"
    printf '%s\t: %s\n' processor $core Features "fp asimd aes crc32 atomics fphp asimdhp cpuid asimdrdm asimddp" \
        "CPU implementer" 0x41 "CPU architecture" 8 "CPU variant" 0x0 "CPU part" 0xd42 "CPU revision" 1
    echo
done >"$root/proc/cpuinfo"
