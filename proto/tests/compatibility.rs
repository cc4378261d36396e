//! Programs built against a released interface must keep working.
//!
//! `released.txt` has a line for each method, field and enum value that was ever released. Lines
//! are added to it, and never changed or removed.

use std::collections::BTreeSet;

use prost_types::{EnumDescriptorProto, FileDescriptorProto};

fn declarations(file: &FileDescriptorProto) -> Vec<String> {
    let package = file.package();
    let values = |names: &EnumDescriptorProto| {
        let line = |value: &prost_types::EnumValueDescriptorProto| {
            format!("{package}.{}.{} = {}", names.name(), value.name(), value.number())
        };
        names.value.iter().map(line).collect::<Vec<_>>()
    };
    let mut lines: Vec<_> = file.enum_type.iter().flat_map(values).collect();
    for message in &file.message_type {
        assert!(
            message.nested_type.is_empty() && message.enum_type.is_empty(),
            "teach this test nested types"
        );
        for field in &message.field {
            let kind = field.type_name.as_deref().unwrap_or(field.r#type().as_str_name());
            let oneof = field
                .oneof_index
                .map(|index| format!(" in {}", message.oneof_decl[index as usize].name()));
            let (label, oneof) = (field.label().as_str_name(), oneof.unwrap_or_default());
            lines.push(format!(
                "{package}.{}.{} = {} {label} {kind}{oneof}",
                message.name(),
                field.name(),
                field.number()
            ));
        }
    }
    for service in &file.service {
        for method in &service.method {
            let stream = |is_stream| if is_stream { "stream " } else { "" };
            let request = format!("{}{}", stream(method.client_streaming()), method.input_type());
            let response = format!("{}{}", stream(method.server_streaming()), method.output_type());
            lines.push(format!(
                "{package}.{}/{}({request}) {response}",
                service.name(),
                method.name()
            ));
        }
    }
    lines
}

#[test]
fn all_that_was_released_is_still_declared_and_all_that_is_new_is_recorded() {
    let files = ["causalmesh/v1/cache.proto", "causalmesh/peer/v1/peer.proto"];
    let compiled = protox::compile(files, [env!("CARGO_MANIFEST_DIR")]).unwrap();
    let declared: BTreeSet<_> = compiled.file.iter().flat_map(declarations).collect();
    let released: BTreeSet<_> = include_str!("released.txt").lines().map(String::from).collect();
    let only_in = |these: &BTreeSet<String>, those| {
        these.difference(those).cloned().collect::<Vec<_>>().join("\n")
    };

    let broken = only_in(&released, &declared);
    assert!(broken.is_empty(), "these were released, and have changed or gone:\n{broken}\n");
    let new = only_in(&declared, &released);
    assert!(new.is_empty(), "add these lines to proto/tests/released.txt:\n{new}\n");
}
