package demo

import (
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
)

func loopback() netip.Addr { return netip.AddrFrom4([4]byte{127, 0, 0, 1}) }

// portBlock is the clip's four consecutive ports: RTP and RTCP for each track.
type portBlock [4]*net.UDPConn

func listenBlock() (block portBlock, err error) {
	// Below the ports that systems hand out, so that a block stays free when it is let go.
	const lowest, span, tries = 20000, 12000, 50
	for range tries {
		first := lowest + len(block)*rand.IntN(span/len(block))
		block, err = portBlock{}, nil
		for i := 0; i < len(block) && err == nil; i++ {
			block[i], err = net.ListenUDP("udp4", &net.UDPAddr{IP: loopback().AsSlice(), Port: first + i})
		}
		if err == nil {
			return block, nil
		}
		block.close()
	}
	return block, fmt.Errorf("the demo found no free UDP ports on loopback: %w", err)
}

func (b portBlock) addr() netip.AddrPort { return b[0].LocalAddr().(*net.UDPAddr).AddrPort() }

func (b portBlock) close() {
	for _, conn := range b {
		if conn != nil {
			_ = conn.Close()
		}
	}
}

// freeBlock returns the first address of a block for someone else to listen on.
func freeBlock() (netip.AddrPort, error) {
	block, err := listenBlock()
	if err != nil {
		return netip.AddrPort{}, err
	}
	defer block.close()
	return block.addr(), nil
}

// freeTCP finds addresses, all different, for someone else to listen on.
func freeTCP(addrs ...*netip.AddrPort) error {
	for _, addr := range addrs {
		listener, err := net.ListenTCP("tcp4", &net.TCPAddr{IP: loopback().AsSlice()})
		if err != nil {
			return fmt.Errorf("the demo found no free TCP port on loopback: %w", err)
		}
		defer listener.Close()
		*addr = listener.Addr().(*net.TCPAddr).AddrPort()
	}
	return nil
}
