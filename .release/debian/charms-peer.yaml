name: charms-peer
version: ${VERSION}
arch: ${ARCH}
maintainer: ${MAINTAINER}
section: net
priority: optional
description: |
  Carry satellite lectures to classrooms: relayer and host
  A relayer passes on what its dish hears. A host receives that through any NAT,
  serves it to players and browsers, and passes it on in turn.
depends: [passwd]
umask: 0o022
scripts:
  postinstall: postinst
  preremove: prerm
  postremove: postrm
contents:
  - {src: charms-peer, dst: /usr/bin/charms-peer, file_info: {mode: 0o755}}
  - {src: config/peer.toml, dst: /etc/charms/peer.toml, type: config|noreplace, file_info: {mode: 0o600}}
  - {src: docs, dst: /usr/share/doc/charms-peer, type: tree}
  - {src: systemd/charms-host.service, dst: /usr/lib/systemd/system/charms-host.service}
  - {src: systemd/charms-relayer.service, dst: /usr/lib/systemd/system/charms-relayer.service}
  - {src: debian/sysctl.conf, dst: /usr/lib/sysctl.d/30-charms-peer.conf}
