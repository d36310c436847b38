// Package eventloop is the event loop in which a Linux device and its upstream sockets share one thread.
//
// The device's reader polls the loop whenever it asks for packets, so a byte goes from the device
// to a socket, or back, without waking a second thread, and an idle flow needs no goroutine.
//
// A round serves every watch that had little to do last time, and then a few that had much, on
// several threads. While an interactive flow is active each thread takes one, so that flow waits for
// one quantum of bulk data at most, however many bulk flows there are.
//
// While events follow each other within microseconds, the loop busy-polls that long before it sleeps.
//
// The package also has the system calls of that path. They never block, so they are made without
// telling Go's scheduler.
package eventloop
