#!/usr/bin/env bash
# Runs the tests that match a marker expression: the serial ones, then those for 2 and 3 ranks.
# Plain pytest works too, but starts MPI anew for each parallel test.
set -euo pipefail

selection="($1) and parallel[match]"

# The serial tests run as two halves at once, so neither may take all cores.
half=(tests/{adaptivity,cases,fem,identification,linalg,mesh,pde,semg,sensors})
[[ $1 != long ]] || half+=(tests/{multilevel,physics,plot,running,transient,uncertainty})
log=$(mktemp)
trap 'rm -f "$log"' EXIT
OMP_NUM_THREADS=1 pytest -q -p no:cacheprovider -m "$selection" "${half[@]}" >"$log" 2>&1 &
status=0
OMP_NUM_THREADS=1 pytest -q -m "$selection" "${half[@]/#/--ignore=}" || status=$?
wait $! || status=$?
cat "$log"
[[ $status == 0 ]] || exit $status

for ranks in 2 3; do
    # -x, since ranks that disagree on a failure would be out of step. Status 5 is "no such test".
    options=(-q -x -p no:cacheprovider -m "$selection")
    mpiexec -n 1 pytest "${options[@]}" : -n $((ranks - 1)) pytest "${options[@]}" -qq --no-summary ||
        [[ $? == 5 ]]
done
