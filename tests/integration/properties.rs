//! What holds for any token, checked through the library on seeded input.

use std::sync::LazyLock;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use roomkey::{Mint, PrivateKey, Realm, Refusal, Room};

use crate::support::tokens::{EC, Pair, RSA, SECRET};

static RUNTIME: LazyLock<tokio::runtime::Runtime> =
    LazyLock::new(|| tokio::runtime::Builder::new_current_thread().build().unwrap());
static REALMS: LazyLock<Vec<(Realm, Option<PrivateKey>)>> = LazyLock::new(|| {
    let realm = |algorithm, pair: Option<&Pair>, more| {
        let settings = format!(
            "app_id = 'app'\nsignature_algorithm = '{algorithm}'\napp_secret = '''{}'''\n{more}",
            pair.map_or(SECRET, |pair| &pair.public)
        );
        (
            Realm::from_toml("meet.test", &settings).unwrap(),
            pair.map(|pair| PrivateKey::from_pem(&pair.private).unwrap()),
        )
    };
    vec![
        realm("HS256", None, ""),
        realm("HS512", None, "enable_domain_verification = false\nmax_lifetime = 60\nasap_accepted_audiences = ['a']"),
        realm("RS256", Some(&RSA), "asap_accepted_issuers = ['portal']"),
        realm("PS384", Some(&RSA), "single_use = true"),
        realm("ES256", Some(&EC), "muc_mapper_domain_base = 'base.test'"),
        realm("EdDSA", Some(&Pair::new("ED25519")), "require_exp = true"),
    ]
});

fn mint(realm: usize, order: &Mint) -> String {
    match &REALMS[realm] {
        (realm, Some(key)) => realm.mint_with_key(order, key, Some("k")).unwrap(),
        (realm, None) => realm.mint(order).unwrap(),
    }
}

fn join(realm: usize, token: &str, room: Room) -> Result<(), Refusal> {
    RUNTIME.block_on(REALMS[realm].0.authorize(token, room)).map(drop)
}

/// Lower case and already normal, so that two different names are two different rooms.
const NAME: &str = "[ab.*é語 -]{1,3}";

proptest! {
    #![proptest_config(Config { cases: 300, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn what_is_minted_verifies(realm in 0..6_usize, room in r"[^\[].{0,30}", user in any::<String>(), extra in any::<(i64, String)>()) {
        let token = mint(realm, &Mint::new().room(&room).user(&user).claim("extra", serde_json::json!(extra)));
        prop_assert_eq!(join(realm, &token, Room::new(&room)), Ok(()));
        let verified = RUNTIME.block_on(REALMS[realm].0.verify(&token)).unwrap();
        prop_assert_eq!(&verified.claims()["context"]["user"]["id"], &user);
    }

    #[test]
    fn any_change_is_refused(realm in 0..6_usize, at in any::<prop::sample::Index>(), new in "[A-Za-z0-9_.+/ -]{0,2}") {
        let token = mint(realm, &Mint::new().room("alpha"));
        let mut changed = token.clone();
        let at = at.index(token.len());
        changed.replace_range(at..=at, &new);
        prop_assert_eq!(join(realm, &changed, Room::new("alpha")).is_ok(), changed == token);
    }

    #[test]
    fn a_token_opens_its_own_room_and_tenant_alone(
        realm in 0..2_usize,
        own in (prop::option::of(NAME), NAME),
        other in (prop::option::of(NAME), NAME),
    ) {
        prop_assume!(own.1 != "*" && own.0.as_deref() != Some("*"));
        // With domain verification off, a token without a tenant is for that room in every tenant.
        prop_assume!(realm == 0 || own.0.is_some());
        let order = Mint::new().room(&own.1);
        let token = mint(realm, &own.0.iter().fold(order, |order, tenant| order.tenant(tenant)));
        for (tenant, name) in [&own, &other, &(own.0.clone(), other.1.clone()), &(other.0.clone(), own.1.clone())] {
            let room = tenant.as_ref().map_or_else(|| Room::new(name), |tenant| Room::in_tenant(tenant, name));
            prop_assert_eq!(join(realm, &token, room).is_ok(), (tenant, name) == (&own.0, &own.1));
        }
    }
}
