//! The stored retention and its grace period, in a bucket.

use crate::seaweed::Seaweed;
use crate::site::Site;
use crate::support::now;

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs SeaweedFS: run scripts/test")]
fn a_node_keeps_its_policy_and_can_take_back_a_shorter_one() {
    let cluster = Seaweed::shared();
    let site = Site::of(&cluster, "retention");
    let node = site.node(&["--node", "a", "--retention", "10s:1d,1h:800d"]);
    node.write(&format!("history:1|c|T{}", now() - 500 * 86_400));
    node.stop();
    for policy in [&[][..], &["--retention", "10s:1d"], &[]] {
        let node = site.node(&[&["--node", "a"], policy].concat());
        // Expiry has run by the time that a second write is acknowledged.
        node.write("first:1|c");
        node.write("second:1|c");
        assert_eq!(node.total("history"), 1.0);
        assert_eq!(
            node.status()["store"]["retention"],
            *policy.last().unwrap_or(&"10s:1d,1h:800d")
        );
        assert_eq!(node.process.stderr().contains("will delete 1 windows"), !policy.is_empty());
        node.stop();
    }
}
