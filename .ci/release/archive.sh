# shellcheck shell=bash disable=SC2154 # The variables are those of .ci/release-check.

# The archive is whole, all files hold the same binary, and the bill of materials is of that binary.
check_archive() {
    local tree=$scratch/$name file container
    tar --extract --file "$files/$name.tar.gz" --directory "$scratch"
    is "the archive's binary" "scopegate $version" "$("$tree/bin/scopegate" --version)"
    for file in bash-completion/completions/scopegate man/man1/scopegate{,-serve}.1.gz doc/scopegate/{LICENSE,THIRD-PARTY.gz}; do
        [ -s "$tree/share/$file" ] || fail "the archive lacks share/$file"
    done

    ! grep --quiet --text --fixed-strings /registry/src/ "$tree/bin/scopegate" || fail "the binary names folders of this machine"

    dpkg-deb --extract "$files/scopegate_$version"-*.deb "$scratch/unpacked"
    cmp "$tree/bin/scopegate" "$scratch/unpacked/usr/bin/scopegate"
    container=$(podman create --network none "$image")
    podman cp "$container:/usr/bin/scopegate" "$scratch/of-the-image"
    podman rm "$container" >/dev/null
    cmp "$tree/bin/scopegate" "$scratch/of-the-image"

    is "of hyper, libc6 and the tests' proptest, the bill of materials" "hyper libc6" \
        "$(jq -r '[.components[].name | select(IN("hyper", "libc6", "proptest"))] | unique | join(" ")' "$files/$name.cdx.json")"
}
