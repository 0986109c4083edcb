//! Wireless channel estimation from pilots seen through 1 to 8 bit ADCs
