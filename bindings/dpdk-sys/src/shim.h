/* What Rust cannot call directly: DPDK's inline functions, and its structures that change between releases. */
#pragma once

/* For the inline functions of rte_sched.h, which are not called. */
#define ALLOW_EXPERIMENTAL_API

#include <stdbool.h>

#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_eth_ring.h>
#include <rte_ethdev.h>
#include <rte_lcore.h>
#include <rte_mbuf.h>
#include <rte_sched.h>

/* The front of an rte_mbuf, so that Rust reaches a packet without a call. shim.c checks each offset. */
struct gsehub_mbuf {
	uint8_t *buf_addr;
	uint64_t unused_iova;
	uint16_t data_off;
	uint16_t unused_refcnt;
	uint16_t nb_segs;
	uint16_t unused_port;
	uint64_t ol_flags;
	uint32_t unused_packet_type;
	uint32_t pkt_len;
	uint16_t data_len;
	uint16_t unused_vlan_and_hash[6];
	uint16_t buf_len;
};

static const uint16_t GSEHUB_HEADROOM = RTE_PKTMBUF_HEADROOM;
/* In a tunnel, "good" may be said of the inner header. */
static const uint64_t GSEHUB_RX_IP_CHECKSUM_MASK = RTE_MBUF_F_RX_IP_CKSUM_MASK | RTE_MBUF_F_RX_OUTER_IP_CKSUM_BAD;
static const uint64_t GSEHUB_RX_IP_CHECKSUM_GOOD = RTE_MBUF_F_RX_IP_CKSUM_GOOD;
static const uint64_t GSEHUB_RX_L4_CHECKSUM_MASK = RTE_MBUF_F_RX_L4_CKSUM_MASK;
static const uint64_t GSEHUB_RX_L4_CHECKSUM_GOOD = RTE_MBUF_F_RX_L4_CKSUM_GOOD;
static const uint32_t GSEHUB_RING_SINGLE_ENDS = RING_F_SP_ENQ | RING_F_SC_DEQ;

struct gsehub_port_info {
	const char *driver;
	uint16_t max_queues;
	uint8_t mac[6];
};

struct gsehub_port_config {
	uint16_t queues;
	uint16_t mtu;
	uint16_t descriptors;
	bool offloads;
	struct rte_mempool *pool;
};

/* What the device agreed to. */
struct gsehub_port_features {
	bool rss;
	bool rx_checksums;
	bool tx_udp_checksum;
};

struct gsehub_port_status {
	bool link_up;
	uint64_t rx_missed;
	uint64_t rx_errors;
	uint64_t rx_no_buffer;
};

int gsehub_errno(void);
const char *gsehub_version(void);
int gsehub_port_info(uint16_t port, struct gsehub_port_info *info);
int gsehub_port_configure(uint16_t port, const struct gsehub_port_config *config, struct gsehub_port_features *features);
int gsehub_port_set_mac(uint16_t port, const uint8_t mac[6]);
void gsehub_port_status(uint16_t port, struct gsehub_port_status *status);
uint16_t gsehub_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **packets, uint16_t count);
uint16_t gsehub_tx_prepare(uint16_t port, uint16_t queue, struct rte_mbuf **packets, uint16_t count);
uint16_t gsehub_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **packets, uint16_t count);
int gsehub_alloc_bulk(struct rte_mempool *pool, struct rte_mbuf **packets, unsigned count);
void gsehub_free_bulk(struct rte_mbuf **packets, unsigned count);
void gsehub_offload_udp_checksum(struct rte_mbuf *packet, uint8_t l2_len, uint8_t l3_len, bool ipv4);
void gsehub_copy_chain(const struct rte_mbuf *packet, uint8_t *target);
void gsehub_ring_discard(struct rte_ring *ring);

struct rte_sched_port *gsehub_sched_new(uint32_t pipes);
void gsehub_sched_classify(struct rte_sched_port *port, struct rte_mbuf **packets, const uint32_t *queues, uint32_t count);
