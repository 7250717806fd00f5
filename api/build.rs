/// JSON leaves these enum fields out, since each has a string field beside it that says the same.
const BESIDE_STRINGS: [&str; 4] =
    ["Port.cause", "Port.xdp_mode", "Advice.advice_kind", "Event.event_kind"];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let descriptors =
        protox::compile(["agent.proto", "controller.proto", "operator.proto"], ["proto"])?;
    let mut builder = tonic_prost_build::configure()
        .type_attribute(".", "#[derive(serde::Serialize)]")
        .type_attribute(".sidestep.operator.v1.Failure", "#[derive(serde::Deserialize)]")
        .enum_attribute(".", r#"#[serde(rename_all = "snake_case")]"#);
    for field in BESIDE_STRINGS {
        builder = builder.field_attribute(format!(".sidestep.agent.v1.{field}"), "#[serde(skip)]");
    }
    for (field, kind) in
        [("Status.role", "Role"), ("Status.phase", "Phase"), ("Event.kind", "EventKind")]
    {
        let by_name = format!(r#"#[serde(serialize_with = "crate::by_name::<{kind}, _>")]"#);
        builder = builder.field_attribute(format!(".sidestep.controller.v1.{field}"), by_name);
    }
    Ok(builder.compile_fds(descriptors)?)
}
