#!/usr/bin/env bash
# Make a private authority, a certificate for each role, and a Dask configuration that demands them.
# Usage: tls.sh FOLDER; then export DASK_CONFIG=FOLDER/dask.yaml for scheduler, workers and client.
set -euo pipefail

umask 077
mkdir "${1:?give a new folder for the keys}"
cd "$1"
new_key=(-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes)

openssl req -x509 "${new_key[@]}" -keyout authority.key -out authority.pem -days 365 \
    -subj /CN=grabp-authority -addext keyUsage=critical,keyCertSign
cat >dask.yaml <<END
distributed:
  comm:
    require-encryption: true
    default-scheme: tls
    tls:
      ca-file: "$PWD/authority.pem"
END
for role in scheduler worker client; do
    openssl req "${new_key[@]}" -keyout $role.key -subj /CN=grabp-$role |
        openssl x509 -req -CA authority.pem -CAkey authority.key -CAcreateserial -days 365 \
            -extfile <(echo authorityKeyIdentifier=keyid) -out $role.pem
    echo "      $role: {key: \"$PWD/$role.key\", cert: \"$PWD/$role.pem\"}" >>dask.yaml
done
rm authority.key  # nobody can add a member now
