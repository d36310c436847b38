// Package stack is a TCP/IP stack that terminates the traffic of a [Link], for IPv4 and IPv6.
//
// It has no address of its own and no routing table. It answers for whatever address a packet
// names, and everything that it sends goes to the link. A program can listen and dial as it would
// with package net, or take each connection request, datagram and echo through [Options] and decide
// on it, as a tunnel does.
//
// One goroutine, the caller of [Stack.Run], reads the link in batches. Each segment goes to its
// connection's protocol core at once, and its payload stays where the link put it. At the end of
// the batch every connection that was touched hands its data on and sends one acknowledgment;
// those with much to write to a socket do so in parallel. Only what could not be handed on is
// copied. The reader never waits for a user.
//
// A connection has one lock and one timer. Whoever holds the lock, be it the reader, the timer or
// the user, sends what is due, so there is no output queue. An idle connection holds no buffer
// and no goroutine.
package stack
