#include "shim.h"

#include <stddef.h>
#include <string.h>

#include <rte_version.h>

#define MIRRORS(field)                                                                             \
	_Static_assert(offsetof(struct gsehub_mbuf, field) == offsetof(struct rte_mbuf, field) &&  \
			       sizeof(((struct gsehub_mbuf *)0)->field) ==                         \
				       sizeof(((struct rte_mbuf *)0)->field),                      \
		       "this DPDK has moved rte_mbuf." #field)
MIRRORS(buf_addr);
MIRRORS(data_off);
MIRRORS(nb_segs);
MIRRORS(ol_flags);
MIRRORS(pkt_len);
MIRRORS(data_len);
MIRRORS(buf_len);

int gsehub_errno(void)
{
	return rte_errno;
}

const char *gsehub_version(void)
{
	return rte_version();
}

int gsehub_port_info(uint16_t port, struct gsehub_port_info *info)
{
	struct rte_eth_dev_info device;
	struct rte_ether_addr mac;
	int status = rte_eth_dev_info_get(port, &device);
	if (status == 0)
		status = rte_eth_macaddr_get(port, &mac);
	if (status != 0)
		return status;
	info->driver = device.driver_name;
	info->max_queues = RTE_MIN(device.max_rx_queues, device.max_tx_queues);
	memcpy(info->mac, mac.addr_bytes, sizeof info->mac);
	return 0;
}

int gsehub_port_configure(uint16_t port, const struct gsehub_port_config *config, struct gsehub_port_features *features)
{
	struct rte_eth_dev_info device;
	int status = rte_eth_dev_info_get(port, &device);
	if (status != 0)
		return status;

	struct rte_eth_conf wanted = { .rxmode.mtu = config->mtu };
	/* By address alone: with ports in the hash, a datagram's fragments would part from its flow. */
	uint64_t hashed = device.flow_type_rss_offloads & RTE_ETH_RSS_IP;
	if (config->queues > 1 && hashed != 0) {
		wanted.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
		wanted.rx_adv_conf.rss_conf.rss_hf = hashed;
	}
	if (config->offloads) {
		wanted.rxmode.offloads = device.rx_offload_capa & (RTE_ETH_RX_OFFLOAD_IPV4_CKSUM | RTE_ETH_RX_OFFLOAD_UDP_CKSUM);
		wanted.txmode.offloads = device.tx_offload_capa & RTE_ETH_TX_OFFLOAD_UDP_CKSUM;
	}
	/* With these the host would pass on checksums that are not finished, and we would forward them so. */
	if (strstr(device.driver_name, "virtio") != NULL || strstr(device.driver_name, "vhost") != NULL)
		wanted.rxmode.offloads = 0;
	/* Some NICs hash by address only what is neither TCP nor UDP. */
	features->rss = wanted.rxmode.mq_mode == RTE_ETH_MQ_RX_RSS && (hashed & RTE_ETH_RSS_IPV4) != 0;
	features->rx_checksums = wanted.rxmode.offloads != 0;
	features->tx_udp_checksum = wanted.txmode.offloads != 0;

	uint16_t rx_descriptors = config->descriptors, tx_descriptors = config->descriptors;
	status = rte_eth_dev_configure(port, config->queues, config->queues, &wanted);
	if (status == 0)
		status = rte_eth_dev_adjust_nb_rx_tx_desc(port, &rx_descriptors, &tx_descriptors);
	int node = rte_eth_dev_socket_id(port);
	for (uint16_t queue = 0; status == 0 && queue < config->queues; queue++) {
		status = rte_eth_rx_queue_setup(port, queue, rx_descriptors, node, NULL, config->pool);
		if (status == 0)
			status = rte_eth_tx_queue_setup(port, queue, tx_descriptors, node, NULL);
	}
	if (status != 0 || config->mtu == RTE_ETHER_MTU)
		return status;

	/* Virtual devices pass the MTU on to the kernel only here. */
	status = rte_eth_dev_set_mtu(port, config->mtu);
	return status == -ENOTSUP ? 0 : status;
}

int gsehub_port_set_mac(uint16_t port, const uint8_t mac[6])
{
	struct rte_ether_addr address;
	memcpy(address.addr_bytes, mac, sizeof address.addr_bytes);
	return rte_eth_dev_default_mac_addr_set(port, &address);
}

void gsehub_port_status(uint16_t port, struct gsehub_port_status *status)
{
	struct rte_eth_link link;
	struct rte_eth_stats stats;
	status->link_up = rte_eth_link_get_nowait(port, &link) == 0 && link.link_status == RTE_ETH_LINK_UP;
	if (rte_eth_stats_get(port, &stats) == 0) {
		status->rx_missed = stats.imissed;
		status->rx_errors = stats.ierrors;
		status->rx_no_buffer = stats.rx_nombuf;
	}
}

uint16_t gsehub_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **packets, uint16_t count)
{
	return rte_eth_rx_burst(port, queue, packets, count);
}

uint16_t gsehub_tx_prepare(uint16_t port, uint16_t queue, struct rte_mbuf **packets, uint16_t count)
{
	return rte_eth_tx_prepare(port, queue, packets, count);
}

uint16_t gsehub_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **packets, uint16_t count)
{
	return rte_eth_tx_burst(port, queue, packets, count);
}

int gsehub_alloc_bulk(struct rte_mempool *pool, struct rte_mbuf **packets, unsigned count)
{
	return rte_pktmbuf_alloc_bulk(pool, packets, count);
}

/*
 * Plain buffers of one pool go straight back to it. rte_pktmbuf_free_bulk would read the
 * second cache line of each for its next segment, which a packet of one segment does not have.
 */
void gsehub_free_bulk(struct rte_mbuf **packets, unsigned count)
{
	unsigned plain = 0;
	while (plain < count && packets[plain]->pool == packets[0]->pool && packets[plain]->nb_segs == 1 &&
	       rte_mbuf_refcnt_read(packets[plain]) == 1 && RTE_MBUF_DIRECT(packets[plain]))
		plain++;
	if (plain > 0)
		rte_mempool_put_bulk(packets[0]->pool, (void **)packets, plain);
	if (plain < count)
		rte_pktmbuf_free_bulk(packets + plain, count - plain);
}

void gsehub_offload_udp_checksum(struct rte_mbuf *packet, uint8_t l2_len, uint8_t l3_len, bool ipv4)
{
	packet->l2_len = l2_len;
	packet->l3_len = l3_len;
	packet->ol_flags |= RTE_MBUF_F_TX_UDP_CKSUM | (ipv4 ? RTE_MBUF_F_TX_IPV4 : RTE_MBUF_F_TX_IPV6);
}

/* `target` has room for pkt_len bytes. */
void gsehub_copy_chain(const struct rte_mbuf *packet, uint8_t *target)
{
	const void *bytes = rte_pktmbuf_read(packet, 0, packet->pkt_len, target);
	if (bytes != NULL && bytes != target)
		memcpy(target, bytes, packet->pkt_len);
}

/* Frees the packets in a ring that nobody else uses any more, and then the ring. */
void gsehub_ring_discard(struct rte_ring *ring)
{
	void *packet;
	while (rte_ring_dequeue(ring, &packet) == 0)
		rte_pktmbuf_free(packet);
	rte_ring_free(ring);
}
