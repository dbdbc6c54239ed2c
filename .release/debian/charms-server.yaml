name: charms-server
version: ${VERSION}
arch: ${ARCH}
maintainer: ${MAINTAINER}
section: net
priority: optional
description: |
  Carry satellite lectures to classrooms: server
  Admits sites, decides which one feeds which, and serves the portal.
depends: [passwd]
umask: 0o022
scripts:
  postinstall: postinst
  preremove: prerm
  postremove: postrm
contents:
  - {src: charms-server, dst: /usr/bin/charms-server, file_info: {mode: 0o755}}
  - {src: config/server.toml, dst: /etc/charms/server.toml, type: config|noreplace, file_info: {mode: 0o600}}
  - {src: docs, dst: /usr/share/doc/charms-server, type: tree}
  - {src: systemd/charms-server.service, dst: /usr/lib/systemd/system/charms-server.service}
  - {src: debian/sysctl.conf, dst: /usr/lib/sysctl.d/30-charms-server.conf}
